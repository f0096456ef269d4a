//go:build faults && linux

package cuts

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/proctest"
)

// A scene is a kind of object, and what must hold of it.
type scene struct {
	name string
	// work opens or makes the object, uses it at random, and keeps the ledger.
	work func(*life)
	// audit checks what a cut has left against the ledger.
	audit func(*life)
	// snapshots has half of the cuts leave no sign, as when a snapshot is restored in place.
	snapshots bool
}

// A life is the time from one cut or kill to the next. It runs to its end, and on the way
// notes what a cut at each of some moments would have left.
type life struct {
	*trial
	ctx    context.Context
	dir    string
	rand   *rand.Rand // the workload's
	origin string
	idle   bool // it only opens the object

	mu      sync.Mutex
	ended   bool
	disk    *disk
	ledger  ledger
	chance  *rand.Rand // the disk's
	passed  map[string]int
	remains map[string]remains // for each point, one of its passages
	// meanwhile runs once, during a send's sync, and too late to be covered by it.
	meanwhile func()
	// committed is told of each commit of the tail.
	committed func()
}

// remains are what one life leaves to the next.
type remains struct {
	disk   *disk
	ledger ledger
	origin string
}

// A trial is a number of lives in a scene.
type trial struct {
	scene
	base    string
	without string // a place in the code whose syncs do nothing
	audits  int
	points  map[string]bool // at which a cut was audited
	syncs   map[string]bool // the places that synced
}

func newTrial(t *testing.T, s scene) *trial {
	// The model needs no real sync, and is quicker in memory.
	base, err := os.MkdirTemp("/dev/shm", "pipepost-cuts")
	if err != nil {
		base = t.TempDir()
	}
	t.Cleanup(func() { _ = os.RemoveAll(base) })
	t.Cleanup(useRealDisk)
	return &trial{scene: s, base: proctest.Must(filepath.EvalSymlinks(base)), points: map[string]bool{}, syncs: map[string]bool{}}
}

func useRealDisk() {
	fault.Observe(func(string) {})
	fault.SetDisk(func(fd int, sync func(int) error) error { return sync(fd) })
}

// A violation is a failed check. It unwinds the life, since some tests expect one.
type violation string

func (l *life) Errorf(format string, args ...any) {
	panic(violation(fmt.Sprintf("after%s: ", l.origin) + fmt.Sprintf(format, args...)))
}

// catch is deferred by whoever returns a violation.
func catch(found *violation) {
	if p := recover(); p != nil {
		var ok bool
		if *found, ok = p.(violation); !ok {
			panic(p)
		}
	}
}

func (l *life) FailNow() { l.Errorf("a check failed") }

func (l *life) check(err error) { require.NoError(l, err) }

// generations is how many cuts and kills follow one another on the same object.
const generations = 4

// run plays one seed, and returns the first violation or "". In each generation it audits
// so many cuts, and then goes on from one cut or kill without an audit.
func (tr *trial) run(seed uint64, audits int) (found violation) {
	defer catch(&found)
	proctest.Check(os.MkdirAll(tr.base, 0o700))
	defer os.RemoveAll(tr.base)
	r := rand.New(rand.NewPCG(seed, 0))
	from := remains{disk: &disk{files: map[string]*file{}}, origin: fmt.Sprint(" seed ", seed)}
	for range generations {
		points, left := tr.live(from, r, tr.work)
		for _, point := range points[:min(audits, len(points))] {
			tr.live(tr.cut(left[point], r), r, tr.audit)
			tr.audits++
			tr.points[point] = true
		}
		next := points[0]
		if _, ok := left[duringSync]; ok && r.IntN(3) == 0 {
			next = duringSync
		}
		if from = left[next]; r.IntN(4) > 0 {
			from = tr.cut(from, r)
		}
		if r.IntN(3) == 0 { // and again, during the recovery
			points, left = tr.live(from, r, func(l *life) { l.idle = true; tr.work(l) })
			if from = left[points[0]]; r.IntN(2) == 0 {
				from = tr.cut(from, r)
			}
		}
	}
	return ""
}

func (tr *trial) cut(m remains, r *rand.Rand) remains {
	m.ledger.cuts++
	return remains{m.disk.afterCut(r, tr.snapshots && r.IntN(2) == 0), m.ledger.clone(), m.origin + " (cut)"}
}

// live runs one life. It returns the points that it passed, those never yet audited first.
func (tr *trial) live(from remains, r *rand.Rand, body func(*life)) ([]string, map[string]remains) {
	ctx, cancel := context.WithTimeout(context.Background(), proctest.Patience)
	defer cancel()
	l := &life{
		trial: tr, ctx: ctx, dir: proctest.Must(os.MkdirTemp(tr.base, "")), origin: from.origin,
		rand: rand.New(rand.NewPCG(r.Uint64(), 1)), chance: rand.New(rand.NewPCG(r.Uint64(), 2)),
		disk: from.disk.afterKill(), ledger: from.ledger.clone(), passed: map[string]int{}, remains: map[string]remains{},
	}
	l.disk.mount(l.dir)
	fault.Observe(l.pass)
	fault.SetDisk(l.sync)
	l.pass("start")
	defer l.end()
	body(l)
	l.end()
	return tr.order(l.remains, r), l.remains
}

func (tr *trial) order(left map[string]remains, r *rand.Rand) []string {
	points := slices.Sorted(maps.Keys(left))
	r.Shuffle(len(points), func(i, j int) { points[i], points[j] = points[j], points[i] })
	var fresh, rest []string
	for _, point := range points {
		if tr.points[point] {
			rest = append(rest, point)
		} else {
			fresh = append(fresh, point)
		}
	}
	return append(fresh, rest...)
}

// end makes the rest of the life, such as the closing of its handles, count for nothing.
func (l *life) end() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ended = true
}

// steps runs step a random number of times.
func (l *life) steps(most int, step func()) {
	l.pass("opened")
	for n := l.rand.IntN(1 + l.rand.IntN(most)); n >= 0 && !l.idle; n-- {
		step()
		l.pass("between steps")
	}
	l.end()
}

// pass sees the disk at a point, and keeps one of the point's passages, chosen evenly.
func (l *life) pass(point string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ended {
		return
	}
	if l.disk.see(l.dir, l.chance); point == "head.committed" {
		l.ledger.lent = l.ledger.asked
	}
	if l.passed[point]++; l.chance.IntN(l.passed[point]) == 0 {
		l.remains[point] = remains{l.disk.afterKill(), l.ledger.clone(), fmt.Sprintf("%s, %s #%d", l.origin, point, l.passed[point])}
	}
	if point == "tail.committed" && l.committed != nil {
		l.committed()
		l.committed = nil
	}
}

// note changes the ledger.
func (l *life) note(change func(*ledger)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change(&l.ledger)
}

// flush puts everything on the disk.
func (l *life) flush() {
	l.note(func(g *ledger) {
		l.disk.see(l.dir, l.chance)
		l.disk.flush()
		g.flush()
	})
}

const duringSync = "during a sync"

func (l *life) sync(fd int, _ func(int) error) error {
	path, stack := pathOf(fd), callers()
	if !strings.HasPrefix(path, l.dir) {
		return nil
	}
	l.pass("before a sync")
	place, meanwhile := stack[0]+" of "+kindOf(l.dir, path), func() {}
	l.mu.Lock()
	if l.meanwhile != nil && slices.Contains(stack, "journal.(*Journal).Sync") {
		meanwhile, l.meanwhile = l.meanwhile, nil
	}
	if l.syncs[place] = true; place != l.without {
		l.disk.sync(l.dir, path)
	}
	l.mu.Unlock()
	meanwhile()
	return nil
}

func pathOf(fd int) string { return proctest.Must(os.Readlink("/proc/self/fd/" + strconv.Itoa(fd))) }

func kindOf(dir, path string) string {
	switch {
	case path == dir:
		return "the directory"
	case filepath.Dir(path) == dir:
		return "the draft"
	}
	return filepath.Base(path)
}

// callers returns the functions that led to a sync, the innermost first.
func callers() (functions []string) {
	pcs := make([]uintptr, 32)
	for frames, more := runtime.CallersFrames(pcs[:runtime.Callers(1, pcs)]), true; more; {
		var f runtime.Frame
		f, more = frames.Next()
		pkg, name := filepath.Base(filepath.Dir(f.File)), filepath.Base(f.Function)
		if pkg != "cuts" && pkg != "fault" && pkg != "sys" && !strings.HasSuffix(name, ".syncData") {
			functions = append(functions, name)
		}
	}
	return functions
}
