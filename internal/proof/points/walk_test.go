//go:build faults

package points

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
)

// A fate is what happens to the victim at the point.
type fate string

const (
	killed        fate = "killed"
	resumed       fate = "stopped"
	killedStopped fate = "stopped-and-killed"
)

var fates = []fate{killed, resumed, killedStopped}

func (f fate) signal() unix.Signal {
	if f == killed {
		return unix.SIGKILL
	}
	return unix.SIGSTOP
}

// A trial is one performance of a scene. With no point it is the census.
type trial struct {
	scene scene
	point string
	skip  int
	fate  fate
}

func (tr trial) String() string {
	if tr.point == "" {
		return tr.scene.name
	}
	return fmt.Sprintf("%s,%s,%d,%s", tr.scene.name, tr.point, tr.skip, tr.fate)
}

// findPoints returns the name in each call of fault.Point in the module.
func findPoints(t *testing.T) (points []string) {
	files := token.NewFileSet()
	require.NoError(t, filepath.WalkDir("../../..", func(path string, _ fs.DirEntry, err error) error {
		if !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		file, err := parser.ParseFile(files, path, nil, parser.SkipObjectResolution)
		if err != nil {
			return err
		}
		for node := range ast.Preorder(file) {
			if call, ok := node.(*ast.CallExpr); ok && isPoint(call.Fun) {
				literal, ok := call.Args[0].(*ast.BasicLit)
				require.True(t, ok, "%s: a point's name must be a literal", files.Position(call.Pos()))
				name := proctest.Must(strconv.Unquote(literal.Value))
				require.False(t, slices.Contains(points, name), "%s: another point is named %s", files.Position(call.Pos()), name)
				points = append(points, name)
			}
		}
		return nil
	}))
	require.NotEmpty(t, points)
	if sys.Portable { // which has no pipe lane, and lends no priority
		return slices.DeleteFunc(points, regexp.MustCompile(`^(frame\.|queue\.piped$|boost\.)`).MatchString)
	}
	return points
}

func isPoint(function ast.Expr) bool {
	selector, ok := function.(*ast.SelectorExpr)
	return ok && fmt.Sprintf("%v.%v", selector.X, selector.Sel) == "fault.Point"
}

// atOnce is far above the number of CPUs, since many trials wait for a patrol.
const atOnce = 32

// runAll runs the trials, and shows each stage to done, one at a time. It begins no
// more of them once one has failed.
func runAll(t *testing.T, trials []trial, done func(s *stage, passages map[string]int)) {
	var mu sync.Mutex
	var all sync.WaitGroup
	places := make(chan struct{}, atOnce)
	for _, tr := range trials {
		if places <- struct{}{}; t.Failed() {
			break
		}
		all.Go(func() {
			defer func() { <-places }()
			t.Run(tr.String(), func(t *testing.T) {
				s := newStage(t, tr)
				passages := s.perform()
				mu.Lock()
				defer mu.Unlock()
				done(s, passages)
			})
		})
	}
	if all.Wait(); t.Failed() {
		t.FailNow()
	}
}

// census returns, for each point, a trial for each passage in each scene.
func census(t *testing.T) map[string][]trial {
	var trials []trial
	for _, sc := range scenes {
		trials = append(trials, trial{scene: sc})
	}
	counts := map[string]map[string]int{}
	runAll(t, trials, func(s *stage, passages map[string]int) { counts[s.scene.name] = passages })
	byPoint := map[string][]trial{}
	for _, sc := range scenes {
		for point, n := range counts[sc.name] {
			for skip := range n {
				byPoint[point] = append(byPoint[point], trial{scene: sc, point: point, skip: skip})
			}
		}
	}
	return byPoint
}

// walk runs the trials that choose picks from each point's passages, and requires
// that the victim meets each fate at every point.
func walk(t *testing.T, choose func(passages []trial, f fate) []trial) {
	start, points, byPoint := time.Now(), findPoints(t), census(t)
	require.Subset(t, points, slices.Collect(maps.Keys(byPoint)), "the search of the source missed a point")
	var trials []trial
	for _, point := range points {
		for _, f := range fates {
			for _, tr := range choose(byPoint[point], f) {
				tr.fate = f
				trials = append(trials, tr)
			}
		}
	}
	met, sprung := map[string]map[fate]int{}, 0
	for _, point := range points {
		met[point] = map[fate]int{}
	}
	runAll(t, trials, func(s *stage, _ map[string]int) {
		if s.sprung {
			met[s.point][s.fate]++
			sprung++
		}
	})
	for _, point := range points {
		assert.Len(t, met[point], len(fates), "no scene brings its victim to %s for each fate", point)
	}
	t.Logf("%d points, %d scenes, %d trials, of which %d came to their point, in %.1f s",
		len(points), len(scenes), len(trials), sprung, time.Since(start).Seconds())
}

// TestEveryPoint takes a few passages of each point, spread over the scenes.
func TestEveryPoint(t *testing.T) {
	walk(t, func(passages []trial, f fate) (chosen []trial) {
		n := min(len(passages), 3)
		for i := range n {
			chosen = append(chosen, passages[(i*len(fates)+slices.Index(fates, f))*len(passages)/(n*len(fates))])
		}
		return chosen
	})
}

// TestSoakEveryPassage takes every passage of each point in each scene.
func TestSoakEveryPassage(t *testing.T) {
	if os.Getenv("PIPEPOST_SOAK") == "" {
		t.Skip("set PIPEPOST_SOAK=1 to run it")
	}
	walk(t, func(passages []trial, _ fate) []trial { return passages })
}
