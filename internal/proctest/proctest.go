// Package proctest lets a test binary play its own child processes, and talk
// to them a line at a time.
package proctest

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/link"
)

// Patience is how long a test waits for what must happen before it fails.
const Patience = 30 * time.Second

const roleVariable = "PIPEPOST_TEST_ROLE"

// A Role is a program that a child can run.
type Role string

var roles = map[Role]func(args []string){}

// NewRole registers a role. Call it to initialise a package-level variable.
// The child exits with status 0 when run returns.
func NewRole(name string, run func(args []string)) Role {
	if roles[Role(name)] != nil {
		panic("proctest: two roles named " + name)
	}
	roles[Role(name)] = run
	return Role(name)
}

// Main is the body of TestMain. The default directory of the tests, and of
// their children, is a private one.
func Main(m *testing.M) {
	obeyTimerVariable()
	if role, ok := os.LookupEnv(roleVariable); ok {
		roles[Role(role)](os.Args[1:])
		os.Exit(0)
	}
	dir := Must(os.MkdirTemp("", "pipepost-test"))
	Check(os.Setenv("PIPEPOST_DIR", dir))
	// By default a program built with -race sleeps for a second as it exits.
	Check(os.Setenv("GORACE", "atexit_sleep_ms=0 halt_on_error=1"))
	code := m.Run()
	_ = os.RemoveAll(dir)
	os.Exit(code)
}

// Context returns a context that ends with the test, or after Patience.
func Context(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	t.Cleanup(cancel)
	return ctx
}

// Soon returns a context for a call that is meant to time out.
func Soon(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	t.Cleanup(cancel)
	return ctx
}

// Cancelled returns a context that has ended.
func Cancelled() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}

// Check ends a child that met an error.
func Check(err error) {
	if err != nil {
		panic(err)
	}
}

// Must is Check for a call that also returns a value.
func Must[T any](v T, err error) T {
	Check(err)
	return v
}

// Say sends a line from a child to the test.
func Say(words ...any) { fmt.Println(words...) }

var stdin = bufio.NewReader(os.Stdin)

// Hear waits in a child for a line from the test. The child exits if the test
// has ended.
func Hear() string {
	line, err := stdin.ReadString('\n')
	if err != nil {
		os.Exit(3)
	}
	return strings.TrimSuffix(line, "\n")
}

// A Child is a process that a test started. It is killed when the test ends.
type Child struct {
	Cmd *exec.Cmd
	// Lines is the child's output. It is closed at the end.
	Lines <-chan string

	t       testing.TB
	stdin   io.Writer
	wait    func() error
	timerOn func()
}

// Command returns the command that runs the role, to adjust before Launch.
func (r Role) Command(args ...string) *exec.Cmd {
	cmd := link.Self(args...)
	cmd.Env = append(os.Environ(), roleVariable+"="+string(r))
	return cmd
}

// Start runs the role in a child that inherits the handles, which may be nil.
func (r Role) Start(t testing.TB, handles link.Handles, args ...string) *Child {
	t.Helper()
	return Launch(t, r.Command(args...), handles)
}

// Launch starts cmd and takes over its standard input and output.
func Launch(t testing.TB, cmd *exec.Cmd, handles link.Handles) *Child {
	t.Helper()
	in, err := cmd.StdinPipe()
	require.NoError(t, err)
	out, w, err := os.Pipe()
	require.NoError(t, err)
	defer w.Close()
	cmd.Stdout = w
	require.NoError(t, link.Start(cmd, handles))

	lines, ended := make(chan string, 1024), make(chan struct{})
	go func() {
		defer close(lines)
		defer out.Close()
		for scanner := bufio.NewScanner(out); scanner.Scan(); {
			select {
			case lines <- scanner.Text():
			case <-ended:
				return
			}
		}
	}()
	c := &Child{Cmd: cmd, Lines: lines, t: t, stdin: in, wait: sync.OnceValue(cmd.Wait), timerOn: timerSwitch(t)}
	t.Cleanup(func() {
		c.KillQuietly()
		close(ended)
	})
	return c
}

// Line returns the child's next line.
func (c *Child) Line() string {
	c.t.Helper()
	select {
	case line, ok := <-c.Lines:
		require.True(c.t, ok, "child %d ended with nothing more to say", c.PID())
		return line
	case <-time.After(Patience):
		require.FailNow(c.t, "child is silent", "pid %d", c.PID())
		return ""
	}
}

// Expect requires that the child's next line is want.
func (c *Child) Expect(want string) *Child {
	c.t.Helper()
	require.Equal(c.t, want, c.Line())
	return c
}

// Tell sends the child a line.
func (c *Child) Tell(words ...any) *Child {
	c.t.Helper()
	_, err := fmt.Fprintln(c.stdin, words...)
	require.NoError(c.t, err)
	return c
}

// PID returns the child's process id.
func (c *Child) PID() int { return c.Cmd.Process.Pid }

// Kill kills the child, and returns once it is dead.
func (c *Child) Kill() {
	c.timerOn()
	c.KillQuietly()
}

// KillQuietly is Kill for a child that is known to owe nobody a ring. It leaves the timer off.
func (c *Child) KillQuietly() {
	_ = c.Cmd.Process.Kill()
	_ = c.wait()
}

// Stop stops the child, and returns once it has stopped.
func (c *Child) Stop() {
	c.t.Helper()
	require.NoError(c.t, c.Cmd.Process.Signal(syscall.SIGSTOP))
	AwaitStop(c.t, c.PID())
}

// AwaitStop returns once a child of this process has stopped.
func AwaitStop(t require.TestingT, pid int) {
	var status syscall.WaitStatus
	_, err := syscall.Wait4(pid, &status, syscall.WUNTRACED, nil)
	require.NoError(t, err)
	require.True(t, status.Stopped())
}

// Continue lets a stopped child run.
func (c *Child) Continue() {
	c.t.Helper()
	require.NoError(c.t, c.Cmd.Process.Signal(syscall.SIGCONT))
}

// Wait requires that the child ends by itself, with status 0.
func (c *Child) Wait() {
	c.t.Helper()
	timer := time.AfterFunc(Patience, func() { _ = c.Cmd.Process.Kill() })
	defer timer.Stop()
	require.NoError(c.t, c.wait())
}
