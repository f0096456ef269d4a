package main

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/examples/internal/demotest"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
)

func TestMain(m *testing.M) { demotest.Main(m, main) }

// tree makes files of the given sizes, full of random bytes.
func tree(t *testing.T, sizes map[string]int) string {
	root := t.TempDir()
	for name, size := range sizes {
		path, data := filepath.Join(root, name), make([]byte, size)
		_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(data)
		require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o755))
		require.NoError(t, os.WriteFile(path, data, 0o644))
	}
	return root
}

func runIn(t *testing.T, dir string, args ...string) demotest.Result {
	cmd := demotest.Command(t, args...)
	cmd.Dir = dir
	return demotest.Run(t, cmd)
}

func sha256sum(t *testing.T, in, dir string) []string {
	cmd := exec.Command("find", dir, "-type", "f", "-exec", "sha256sum", "{}", "+")
	cmd.Dir = in
	out, err := cmd.Output()
	require.NoError(t, err)
	return demotest.Lines(string(out))
}

func TestAgreesWithSha256sum(t *testing.T) {
	t.Parallel()
	root := tree(t, map[string]int{
		"empty": 0, "short": 3999, "exact": 4000, "long": 4001, "large": 3<<20 + 1,
		`odd/back\slash`: 1, "odd/new\nline": 2, "odd/carriage\rreturn": 3, "odd/\xff\xfe/\x80": 4,
		"odd/ spaces and\ttab ": 5, "odd/-n": 6, "odd/日本語": 7, "odd/.hidden": 8, "odd/%s": 9,
		"deep/" + strings.Repeat(strings.Repeat("d", 250)+"/", 14) + "file": 5000,
	})
	require.NoError(t, os.Mkdir(filepath.Join(root, "nothing"), 0o755))
	require.NoError(t, os.Symlink("odd", filepath.Join(root, "link")))
	require.NoError(t, os.Symlink("short", filepath.Join(root, "file-link")))
	require.NoError(t, syscall.Mkfifo(filepath.Join(root, "fifo"), 0o644))

	for _, c := range []struct{ flags, dir string }{
		{"", root}, {"", "."}, {"", "odd/"}, {"", "odd//"}, {"", "./odd/../odd"}, {"", "odd/\xff\xfe"},
		{"", "long"}, {"", "nothing"}, {"", "link"}, {"", "link/"},
		{"-n 1", "."}, {"-chunk 1", "odd"}, {"-chunk 1048576", "."},
	} {
		t.Run(c.flags+" "+strconv.Quote(strings.TrimPrefix(c.dir, root)), func(t *testing.T) {
			got := runIn(t, root, append(strings.Fields(c.flags), c.dir)...)
			require.Zero(t, got.Status, got.Stderr)
			assert.ElementsMatch(t, sha256sum(t, root, c.dir), demotest.Lines(got.Stdout))
		})
	}
	t.Run("no DIR", func(t *testing.T) {
		assert.ElementsMatch(t, sha256sum(t, root, "."), demotest.Lines(runIn(t, root).Stdout))
	})
}

func TestSummary(t *testing.T) {
	t.Parallel()
	root := tree(t, map[string]int{"a": 400_000, "b": 0})
	for _, c := range []struct {
		flags       string
		pipe, spool int // each file also has a message with its path
	}{
		{"-n 4", 102, 0},
		{"-n 4 -chunk 100000", 2, 4},
	} {
		if sys.Portable { // which has no pipe lane
			c.pipe, c.spool = 0, c.pipe+c.spool
		}
		lines := demotest.Lines(runIn(t, root, strings.Fields(c.flags)...).Stderr)
		require.Len(t, lines, 2)
		assert.Regexp(t, `^2 files, 400000 bytes in [\d.]+ s \([\d.]+ MB/s\)$`, lines[0])
		assert.Regexp(t, fmt.Sprintf(`^%d full messages: %d by pipe, %d by spool; at most [1-4] of 4 waiting$`,
			c.pipe+c.spool, c.pipe, c.spool), lines[1])
	}
}

// Not parallel: a file that one goroutine writes while another forks cannot be run yet.
func TestUnreadableIsReportedAndTheRestIsDone(t *testing.T) {
	root := tree(t, map[string]int{"a": 10, "b\x1b[2J": 20, "c/hidden": 30, "d": 40})
	want := append(sha256sum(t, root, "./a"), sha256sum(t, root, "./d")...)
	for _, name := range []string{"b\x1b[2J", "c"} {
		require.NoError(t, os.Chmod(filepath.Join(root, name), 0))
		t.Cleanup(func() { _ = os.Chmod(filepath.Join(root, name), 0o700) })
	}
	cmd := demotest.Command(t)
	cmd.Dir = root
	if os.Geteuid() == 0 {
		// Root can read anything, so give the test's directory, with a copy of
		// the program, to another user.
		const nobody = 65534
		program, err := os.ReadFile(cmd.Path)
		require.NoError(t, err)
		cmd.Path = filepath.Join(filepath.Dir(root), "program")
		require.NoError(t, os.WriteFile(cmd.Path, program, 0o700))
		require.NoError(t, filepath.WalkDir(filepath.Dir(root), func(path string, _ fs.DirEntry, err error) error {
			return errors.Join(err, os.Chown(path, nobody, nobody))
		}))
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
	}

	got := demotest.Run(t, cmd)
	assert.Equal(t, 1, got.Status)
	assert.Equal(t, want, demotest.Lines(got.Stdout))
	assert.Contains(t, got.Stderr, `cannot read "./b\x1b[2J": permission denied`)
	assert.Contains(t, got.Stderr, `cannot read "./c": permission denied`)
	assert.Contains(t, got.Stderr, "2 files, 50 bytes")
}

func TestBadArguments(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		args   []string
		status int
		says   string
	}{
		{[]string{"-n", "0"}, 2, "-n must be at least 1"},
		{[]string{"-n", "many"}, 2, `invalid value "many"`},
		{[]string{"-chunk", "0"}, 2, "-chunk must be from 1 to"},
		{[]string{"-chunk", fmt.Sprint(maxChunk + 1)}, 2, "-chunk must be from 1 to"},
		{[]string{"-x"}, 2, "not defined: -x"},
		{[]string{"a", "b"}, 2, "at most one DIR"},
		{[]string{"missing"}, 1, `cannot read "missing": no such file`},
		{[]string{""}, 1, `cannot read "": no such file`},
	} {
		got := runIn(t, t.TempDir(), c.args...)
		assert.Equal(t, c.status, got.Status, c.args)
		assert.Contains(t, got.Stderr, c.says)
		assert.Empty(t, got.Stdout)
	}
}

// startEndless returns once both processes are at work on a file that would take them hours.
func startEndless(t *testing.T) (consumer *proctest.Child, stderr *strings.Builder) {
	root := tree(t, map[string]int{"a": 1, "endless": 0})
	require.NoError(t, os.Truncate(filepath.Join(root, "endless"), 1<<40))
	cmd, stderr := demotest.Command(t, root), new(strings.Builder)
	cmd.Stderr = stderr
	// A killed process leaves its FIFO for a later one to reclaim.
	cmd.Env = append(cmd.Env, "PIPEPOST_DIR="+t.TempDir())
	consumer = proctest.Launch(t, cmd, nil)
	require.Contains(t, consumer.Line(), root+"/a")
	return consumer, stderr
}

func TestConsumerKilled(t *testing.T) {
	t.Parallel()
	consumer, stderr := startEndless(t)
	consumer.Kill() // also waits for the producer to let go of standard error
	assert.Equal(t, "producer: the consumer has gone\n", stderr.String())
	demotest.RequireEnd(t, consumer)
}

func TestProducerKilled(t *testing.T) {
	t.Parallel()
	consumer, stderr := startEndless(t)
	children := demotest.Children(t, consumer)
	require.Len(t, children, 1)
	require.NoError(t, syscall.Kill(children[0], syscall.SIGKILL))
	demotest.RequireEnd(t, consumer)
	assert.Equal(t, "consumer: the producer has gone: signal: killed\n", stderr.String())
	assert.Equal(t, 1, consumer.Cmd.ProcessState.ExitCode())
}
