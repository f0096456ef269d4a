//go:build linux

package harsh_test

import (
	"context"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

const module = "github.com/pipepost/pipepost/"

// librarySources lists the files of the public packages and of all that they use.
// The codec is left out: to it a time is only data.
func librarySources(t *testing.T) (paths []string) {
	format := `{{if and .Module .Module.Main}}{{range .GoFiles}}{{$.Dir}}/{{.}}{{"\n"}}{{end}}{{end}}`
	out := got(exec.Command("go", "list", "-deps", "-f", format, module+"link", module+"mailbox", module+"sync/...").Output())(t)
	for line := range strings.Lines(string(out)) {
		if path := strings.TrimSpace(line); path != "" && !strings.Contains(path, "/internal/codec/") {
			paths = append(paths, path)
		}
	}
	require.NotEmpty(t, paths)
	return paths
}

// findSelectors lists the places where a file has x.name for one of the names,
// other than inside the expressions that are allowed.
func findSelectors(t *testing.T, path, source, names string, allowed ...string) (found []string) {
	files := token.NewFileSet()
	ast.Inspect(got(parser.ParseFile(files, path, source, 0))(t), func(n ast.Node) bool {
		if e, ok := n.(ast.Expr); ok && slices.Contains(allowed, types.ExprString(e)) {
			return false
		}
		if s, ok := n.(*ast.SelectorExpr); ok && slices.Contains(strings.Fields(names), s.Sel.Name) {
			found = append(found, fmt.Sprint(files.Position(s.Pos()), ": ", types.ExprString(s)))
		}
		return true
	})
	return found
}

// wallClock has the names that read the wall clock, wait by it, or strip a time.Time
// of the monotonic reading that keeps timers and comparisons from it.
const wallClock = `Unix UnixMilli UnixMicro UnixNano Date AddDate UTC Local In Round Truncate ModTime Mtim Ctim Atim
	Gettimeofday CLOCK_REALTIME CLOCK_REALTIME_COARSE CLOCK_TAI TIMER_ABSTIME TFD_TIMER_ABSTIME SYS_FUTEX SYS_GETTIMEOFDAY`

func TestScenarioClockChangeStretchesATimeout(t *testing.T) {
	t.Parallel()
	find := func(path, source string) []string {
		// That is a deadline that has always passed.
		return findSelectors(t, path, source, wallClock, "time.Unix(1, 0)")
	}
	for _, bad := range []string{"time.Now().UnixNano()", "time.Unix(seconds, 0)", "deadline.Round(0)", "info.ModTime()", "unix.CLOCK_REALTIME"} {
		require.Len(t, find("bad.go", "package p; var _ = "+bad), 1)
	}
	for _, path := range librarySources(t) {
		assert.Empty(t, find(path, string(got(os.ReadFile(path))(t))))
	}

	// A caller's deadline is the one time that passes through shared memory.
	ctx, cancel := context.WithTimeout(t.Context(), proctest.Patience)
	defer cancel()
	m := use(mailbox.Create[int]("", 1, mailbox.Dir(t.TempDir())))(t)
	called := inBackground(1, func(int) error {
		_, err := mailbox.Call[int](ctx, m, 0)
		return err
	})
	d := got(m.Accept(ctx))(t)
	deadline, _ := d.Context().Deadline()
	require.NotEqual(t, deadline.Round(0).String(), deadline.String(), "it has no monotonic reading")
	require.WithinDuration(t, time.Now(), deadline, 2*proctest.Patience)
	require.NoError(t, d.Reply(0))
	require.NoError(t, <-called)
}

// Where fs.protected_fifos is set, O_CREAT fails on another user's FIFO. With O_EXCL
// it can open nothing that exists.
func TestLibraryNeitherSetsTheUmaskNorOpensWithCreate(t *testing.T) {
	t.Parallel()
	find := func(path, source string) []string {
		return findSelectors(t, path, source, "Umask O_CREAT O_CREATE WriteFile", "unix.O_RDWR | unix.O_CREAT | unix.O_EXCL")
	}
	require.Len(t, find("bad.go", "package p; var _ = unix.Umask(unix.O_RDWR|unix.O_CREAT)"), 2)
	for _, path := range librarySources(t) {
		assert.Empty(t, find(path, string(got(os.ReadFile(path))(t))))
	}
}
