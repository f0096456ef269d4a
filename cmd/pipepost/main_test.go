package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/inspect"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
	pipesync "github.com/pipepost/pipepost/sync"
)

func TestMain(m *testing.M) {
	// A shell starts a background job with SIGINT ignored, and children would inherit that.
	if signal.Ignored(os.Interrupt) {
		signal.Notify(make(chan os.Signal, 1), os.Interrupt)
	}
	proctest.Main(m)
}

// binDir builds the command once. GOFLAGS=-race builds it with the race detector.
var binDir = sync.OnceValue(func() string {
	dir := filepath.Join(os.Getenv("PIPEPOST_DIR"), ".bin")
	out, err := exec.Command("go", "build", "-buildvcs=false", "-ldflags", "-s -w -X main.version=v9.8.7", "-o", dir+"/pipepost", ".").CombinedOutput()
	if err != nil {
		panic(fmt.Sprintf("%v\n%s", err, out))
	}
	return dir
})

func searchPath() string { return binDir() + ":" + os.Getenv("PATH") }

// await polls until the named object is as wanted, such as "holders=1 waiters=2".
func await(dir, name, want string) error {
	for deadline := time.Now().Add(proctest.Patience); ; time.Sleep(2 * time.Millisecond) {
		o, err := inspect.Look(dir, name)
		seen := fmt.Sprintf(" state=%s holders=%d waiters=%d attached=%d ", o.State, len(o.Holders), len(o.Waiters), len(o.Attached))
		if o.Mailbox != nil {
			seen += fmt.Sprintf("depth=%d ", o.Depth)
		}
		matches := err == nil
		for field := range strings.FieldsSeq(want) {
			matches = matches && strings.Contains(seen, " "+field+" ")
		}
		if matches {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("%s has%s(%v), not %s", name, seen, err, want) //nolint:errorlint // err may be nil
		}
	}
}

// commandLine returns the pattern for what follows a process id in a report.
// The portable back end cannot see command lines.
func commandLine(pattern string) string {
	if sys.Portable {
		return ""
	}
	return ` \(` + pattern + `\)`
}

func exitStatus(err error) int {
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return exit.ExitCode()
	} else if err != nil {
		return -2
	}
	return 0
}

func TestScripts(t *testing.T) {
	t.Parallel()
	testscript.Run(t, testscript.Params{
		Dir:      "testdata/script",
		Deadline: time.Now().Add(10 * proctest.Patience),
		Setup: func(env *testscript.Env) error {
			env.Setenv("PATH", searchPath())
			env.Setenv("PIPEPOST_DIR", filepath.Join(env.WorkDir, "objects"))
			env.Setenv("GORACE", os.Getenv("GORACE"))
			return nil
		},
		Condition: func(name string) (bool, error) {
			if name != "portable" {
				return false, fmt.Errorf("unknown condition %q", name)
			}
			return sys.Portable, nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			// exits CODE ARG... runs pipepost.
			"exits": func(ts *testscript.TestScript, _ bool, args []string) {
				if got := strconv.Itoa(exitStatus(ts.Exec("pipepost", args[1:]...))); got != args[0] {
					ts.Fatalf("exit code %s, not %s", got, args[0])
				}
			},
			// await NAME FIELD=VALUE...
			"await": func(ts *testscript.TestScript, _ bool, args []string) {
				ts.Check(await(ts.Getenv("PIPEPOST_DIR"), args[0], strings.Join(args[1:], " ")))
			},
			// mutex NAME... makes plain mutexes, as a program would.
			"mutex": func(ts *testscript.TestScript, _ bool, args []string) {
				for _, name := range args {
					m, err := pipesync.OpenMutex(name, pipesync.Dir(ts.Getenv("PIPEPOST_DIR")))
					ts.Check(err)
					ts.Check(m.Close())
				}
			},
		},
	})
}

// A shell runs the command in a directory of its own.
type shell struct {
	*testing.T
	dir string
}

func newShell(t *testing.T) shell {
	t.Parallel()
	binDir()
	return shell{t, t.TempDir()}
}

func (s shell) command(args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(binDir(), "pipepost"), args...)
	cmd.Env = append(os.Environ(), "PIPEPOST_DIR="+s.dir, "PATH="+searchPath(), "TERM=xterm")
	return cmd
}

// run requires the exit code, and returns the output.
func (s shell) run(code int, args ...string) (stdout, stderr string) {
	s.Helper()
	var out, errOut bytes.Buffer
	cmd := s.command(args...)
	cmd.Stdout, cmd.Stderr = &out, &errOut
	require.NoError(s, cmd.Start())
	require.Equal(s, code, s.ended(cmd), "%v: %s", args, &errOut)
	return out.String(), errOut.String()
}

func (s shell) ok(args ...string) string {
	s.Helper()
	out, _ := s.run(0, args...)
	return out
}

// queue makes a sealed mailbox of the messages.
func (s shell) queue(name string, messages ...string) {
	s.Helper()
	s.ok("create", name)
	s.ok(append([]string{"send", name, "--"}, messages...)...)
	s.ok("seal", name)
}

// ended waits for cmd, and returns its exit code, or -1 after a signal.
func (s shell) ended(cmd *exec.Cmd) int {
	timer := time.AfterFunc(proctest.Patience, func() { _ = cmd.Process.Kill() })
	defer timer.Stop()
	return exitStatus(cmd.Wait())
}

func (s shell) start(args ...string) *proctest.Child {
	return proctest.Launch(s, s.command(args...), nil)
}

func (s shell) await(name, want string) {
	s.Helper()
	require.NoError(s, await(s.dir, name, want))
}
