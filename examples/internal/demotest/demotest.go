// Package demotest runs an example from its test. The test binary plays the
// example's main, so nothing has to be built.
package demotest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
)

var example proctest.Role

// Main is the body of TestMain.
func Main(m *testing.M, main func()) {
	example = proctest.NewRole("example", func([]string) { main() })
	proctest.Main(m)
}

// Command returns the command that runs the example, in a process group and a
// temporary directory of its own. The test fails if a file is left there.
func Command(t *testing.T, args ...string) *exec.Cmd {
	dir := t.TempDir()
	t.Cleanup(func() {
		left, err := os.ReadDir(dir)
		assert.NoError(t, err)
		assert.Empty(t, left, "files were left behind")
	})
	cmd := example.Command(args...)
	cmd.Env = append(cmd.Env, "TMPDIR="+dir, "PIPEPOST_DIR="+dir)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.WaitDelay = proctest.Patience
	return cmd
}

// A Result is what an example printed, and its exit status.
type Result struct {
	Stdout, Stderr string
	Status         int
}

// Run runs cmd, and requires that all its processes end by themselves.
func Run(t *testing.T, cmd *exec.Cmd) Result {
	t.Helper()
	var stdout, stderr strings.Builder
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	require.NoError(t, cmd.Start())
	killGroup := func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	timer := time.AfterFunc(proctest.Patience, func() { _ = killGroup() })
	err := cmd.Wait()
	require.True(t, timer.Stop(), "it did not end:\n%s%s", &stdout, &stderr)
	require.ErrorIs(t, killGroup(), syscall.ESRCH, "a child was left behind:\n%s", &stderr)
	if _, exited := errors.AsType[*exec.ExitError](err); !exited {
		require.NoError(t, err)
	}
	return Result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// Output runs the example, requires that it succeeds with no complaint, and
// returns the lines that it printed.
func Output(t *testing.T, args ...string) []string {
	t.Helper()
	result := Run(t, Command(t, args...))
	require.Empty(t, result.Stderr)
	require.Zero(t, result.Status)
	return Lines(result.Stdout)
}

// Lines splits text into lines.
func Lines(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == '\n' })
}

// Scan requires that line has the format, and fills the values from it.
func Scan(t *testing.T, line, format string, values ...any) {
	t.Helper()
	_, err := fmt.Sscanf(line, format+"\n", values...)
	require.NoError(t, err, "%q is not like %q", line, format)
}
