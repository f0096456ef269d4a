//go:build unix

package manual_test

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/yuin/goldmark/ast"
)

var (
	// goFile matches a block of Go that begins with the name of its file.
	goFile = regexp.MustCompile(`^// (\w+\.go)\n`)
	// transcript matches a block of shell that ends with its output, as comments.
	transcript = regexp.MustCompile(`^((?:[^#].*\n)+)((?:# .*\n)+)$`)
)

func TestTutorial(t *testing.T) {
	t.Parallel()
	files, transcripts := newReader(t, "squeeze").follow("tutorial.md")
	assert.Equal(t, 8, files)
	assert.Equal(t, 5, transcripts)
}

func TestTestingPageTestsTheShutdownPage(t *testing.T) {
	t.Parallel()
	r := newReader(t, "worker")
	files, _ := r.follow("shutdown.md")
	assert.Equal(t, 1, files)
	files, transcripts := r.follow("testing.md")
	assert.Equal(t, 3, files)
	assert.Equal(t, 1, transcripts)
}

// A reader works in a module of its own, in which Pipepost is this checkout.
type reader struct {
	t   *testing.T
	dir string
	env []string
}

func newReader(t *testing.T, module string) reader {
	checkout, err := filepath.Abs(top)
	require.NoError(t, err)
	r := reader{t: t, dir: t.TempDir()}
	r.env = append(os.Environ(), "PIPEPOST_DIR="+t.TempDir(), "GOWORK="+filepath.Join(r.dir, "go.work"))
	r.run("go", "mod", "init", module)
	r.run("go", "work", "init", ".", checkout)
	return r
}

// follow saves a page's files and runs its transcripts, in order, and returns how many it found.
func (r reader) follow(name string) (files, transcripts int) {
	p := readPage(r.t, top, "docs", name)
	for _, block := range find[*ast.FencedCodeBlock](p.root) {
		language, code := string(block.Language(p.source)), string(block.Lines().Value(p.source))
		if m := goFile.FindStringSubmatch(code); language == "go" && m != nil {
			require.NoError(r.t, os.WriteFile(filepath.Join(r.dir, m[1]), []byte(code), 0o644))
			files++
		} else if m := transcript.FindStringSubmatch(code); language == "sh" && m != nil {
			want := strings.ReplaceAll("\n"+m[2], "\n# ", "\n")[1:]
			require.Equal(r.t, want, r.run("sh", "-e", "-c", m[1]), m[1])
			transcripts++
		}
	}
	r.run("go", "vet")
	assert.Empty(r.t, r.run("gofmt", "-d", "."))
	return files, transcripts
}

// run returns a command's output. If the command hangs, it is killed with all that it started.
func (r reader) run(name string, args ...string) string {
	ctx, cancel := context.WithTimeout(r.t.Context(), 5*time.Minute) // it may have the library to compile
	defer cancel()
	var remarks strings.Builder
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir, cmd.Env, cmd.Stderr = r.dir, r.env, &remarks
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	cmd.WaitDelay = 10 * time.Second
	out, err := cmd.Output()
	require.NoError(r.t, err, "%s\n%s%s", cmd, out, &remarks)
	return string(out)
}
