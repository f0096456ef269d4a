package main

import (
	"io"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/inspect"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
)

var wrappers = map[string][]string{
	"lock":   {"lock", "x"},
	"shared": {"lock", "x", "--shared"},
	"sem":    {"sem", "x", "-j", "1"},
}

func with(args []string, more ...string) []string { return append(args[:len(args):len(args)], more...) }

// rival wants what the wrapper holds.
func rival(wrapper []string, timeout string) []string {
	if wrapper[0] == "lock" {
		wrapper = wrappers["lock"]
	}
	return with(wrapper, "--timeout", timeout, "--", "true")
}

// ending waits until the child's output is closed, and returns how it ended.
func ending(t *testing.T, c *proctest.Child) string {
	t.Helper()
	for open := true; open; {
		select {
		case _, open = <-c.Lines:
		case <-proctest.Context(t).Done():
			require.FailNow(t, "the child goes on")
		}
	}
	c.Kill()
	return c.Cmd.ProcessState.String()
}

func TestSignalsReachTheCommandAndLeaveNothingHeld(t *testing.T) {
	t.Parallel()
	for name, wrapper := range wrappers {
		for signal, want := range map[syscall.Signal]string{syscall.SIGINT: "signal: interrupt", syscall.SIGTERM: "exit status 143"} {
			t.Run(name+"/"+signal.String(), func(t *testing.T) {
				s := newShell(t)
				holder := s.start(with(wrapper, "--", "cat")...).Tell("in").Expect("in")
				waiter := s.start(rival(wrapper, "1h")...)
				s.await("x", "waiters=1")
				for _, c := range []*proctest.Child{waiter, holder} {
					require.NoError(t, c.Cmd.Process.Signal(signal))
					assert.Equal(t, want, ending(t, c))
				}
				assert.Empty(t, s.ok("gc"))
				_, remarks := s.run(0, rival(wrapper, "0")...)
				assert.Empty(t, remarks)
			})
		}
	}
}

func TestWrapperEndsAsACommandThatHandlesTheSignal(t *testing.T) {
	s := newShell(t)
	c := s.start("jobserver", "-j", "2", "--", "sh", "-c", `trap 'exit 7' TERM; echo in; while :; do sleep 0.01; done`).Expect("in")
	require.NoError(t, c.Cmd.Process.Signal(syscall.SIGTERM))
	assert.Equal(t, "exit status 7", ending(t, c))
}

// orphan starts a wrapper whose command leaves a descendant, which runs until end is called.
func (s shell) orphan(wrapper []string) (c *proctest.Child, command int, end func()) {
	r, w, err := os.Pipe()
	require.NoError(s, err)
	defer r.Close()
	s.Cleanup(func() { w.Close() })
	cmd := s.command(with(wrapper, "--", "sh", "-c", `cat <&3 & echo $$; wait`)...)
	cmd.ExtraFiles = []*os.File{r}
	c = proctest.Launch(s, cmd, nil)
	return c, proctest.Must(strconv.Atoi(c.Line())), func() { w.Close() }
}

func TestHoldOutlivesAKill(t *testing.T) {
	t.Parallel()
	for name, wrapper := range wrappers {
		for _, victim := range []string{"wrapper and command", "command"} {
			t.Run(name+"/"+victim, func(t *testing.T) {
				s := newShell(t)
				c, command, end := s.orphan(wrapper)
				if victim != "command" {
					c.Kill()
				}
				require.NoError(t, syscall.Kill(command, syscall.SIGKILL))
				if victim == "command" {
					require.NoError(t, c.AwaitExit())
				}
				s.run(124, rival(wrapper, "0")...)
				if !sys.Portable { // which cannot see whether a process has ended
					assert.Contains(t, s.ok("stat", "x"), strconv.Itoa(c.PID())+" (ended")
				}
				end()
				s.await("x", "holders=0")
				_, remarks := s.run(0, rival(wrapper, "0")...)
				assert.Equal(t, name == "lock", strings.Contains(remarks, "died"), remarks)
			})
		}
	}
}

func TestHoldOutlastsTheDescendantsOfAStoppedCommand(t *testing.T) {
	t.Parallel()
	const waiter = "pipepost event wait end"
	for name, script := range map[string]string{
		"plain":          waiter + "; true",
		"no environment": `env -i PATH="$PATH" PIPEPOST_DIR="$PIPEPOST_DIR" ` + waiter + "; true",
		"no descriptors": `(for fd in {3..99}; do exec {fd}>&-; done; exec ` + waiter + "); true",
		"second signal":  waiter + "; true",
	} {
		t.Run(name, func(t *testing.T) {
			if name == "no descriptors" {
				proctest.SkipIfPortable(t, "a descendant is known only by the descriptor that it inherited")
			}
			s := newShell(t)
			c := s.start("lock", "x", "--", "bash", "-c", "echo $$; "+script)
			command := proctest.Must(strconv.Atoi(c.Line()))
			s.await("end", "waiters=1")
			require.NoError(t, c.Cmd.Process.Signal(syscall.SIGTERM))
			require.Eventually(t, func() bool { return syscall.Kill(command, 0) != nil }, proctest.Patience, time.Millisecond)
			s.run(124, "lock", "x", "--timeout", "50ms", "--", "true")
			if name == "second signal" {
				require.NoError(t, c.Cmd.Process.Signal(syscall.SIGTERM))
				s.await("x", "holders=0")
			}
			s.ok("event", "set", "end")
			assert.Equal(t, "exit status 143", ending(t, c))
			_, remarks := s.run(0, "lock", "x", "-n", "--", "true")
			assert.Empty(t, remarks)
		})
	}
}

func TestNestedWrappersKeepBothLifelines(t *testing.T) {
	s := newShell(t)
	outer, _, end := s.orphan([]string{"lock", "a", "--", "pipepost", "lock", "b"})
	inner := proctest.Must(inspect.Look(s.dir, "b")).Holders[0].PID
	require.Greater(t, inner, 1) // 0 would name this process group
	outer.Kill()
	require.NoError(t, syscall.Kill(inner, syscall.SIGKILL))
	s.run(124, "lock", "a", "--timeout", "20ms", "--", "true")
	s.run(124, "lock", "b", "--timeout", "20ms", "--", "true")
	end()
	assert.Equal(t, "1\n", s.ok("lock", "a", "--", "printenv", abandonedVariable))
}

func TestStoppedWorkReturnsItsMessage(t *testing.T) {
	t.Parallel()
	for signal, want := range map[syscall.Signal]string{syscall.SIGKILL: "signal: killed", syscall.SIGINT: "signal: interrupt", syscall.SIGTERM: "exit status 143"} {
		t.Run(signal.String(), func(t *testing.T) {
			s := newShell(t)
			s.queue("q", "job")
			c := s.start("work", "q", "--", "pipepost", "event", "wait", "never")
			s.await("never", "waiters=1")
			require.NoError(t, c.Cmd.Process.Signal(signal))
			assert.Equal(t, want, ending(t, c))
			s.await("never", "attached=0")
			attempt := "1"
			if signal == syscall.SIGKILL {
				attempt = "2"
			}
			assert.Equal(t, "job\n"+attempt+"\n", s.ok("work", "q", "--", "sh", "-c", "cat; echo $PIPEPOST_ATTEMPT"))
		})
	}
}

func TestRecvThatIsCutOffLosesNothing(t *testing.T) {
	t.Parallel()
	for _, how := range []string{"kill", "terminate", "close"} {
		t.Run(how, func(t *testing.T) {
			s := newShell(t)
			// The first message fits in the pipe, and the second blocks its writer.
			first, second := strings.Repeat("a", 10), strings.Repeat("b", 100_000)
			s.queue("q", first, second, "c")
			r, w, err := os.Pipe()
			require.NoError(t, err)
			defer r.Close()
			cmd := s.command("recv", "q")
			cmd.Stdout = w
			require.NoError(t, cmd.Start())
			w.Close()
			_, err = io.ReadFull(r, make([]byte, len(first)+1))
			require.NoError(t, err)
			left := first + "\n" + second + "\nc\n"
			switch how {
			case "kill":
				require.NoError(t, cmd.Process.Kill())
				assert.Equal(t, -1, s.ended(cmd))
			case "terminate":
				require.NoError(t, cmd.Process.Signal(syscall.SIGTERM))
				assert.Equal(t, 143, s.ended(cmd))
			case "close":
				r.Close()
				assert.Equal(t, 141, s.ended(cmd))
				left = second + "\nc\n"
			}
			attempts := "3" // only a kill uses one up
			if how != "kill" {
				attempts = "1"
			}
			assert.Equal(t, left, s.ok("work", "q", "--max-attempts", attempts, "--", "cat"))
		})
	}
}

func TestLookingIgnoresAStoppedHolder(t *testing.T) {
	s := newShell(t)
	s.ok("create", "q", "--capacity", "0")
	sender := s.start("send", "q", "offer") // it waits with the mailbox's guard held
	holder := s.start("lock", "x", "--", "cat")
	s.await("q", "waiters=1")
	s.await("x", "holders=1")
	sender.Stop()
	holder.Stop()
	for _, args := range [][]string{{"ls"}, {"top", "-n", "1"}} {
		out := s.ok(args...)
		assert.Regexp(t, `q +waiter +room, for .* `+strconv.Itoa(sender.PID())+commandLine(`\S+pipepost send q offer`), out)
		assert.Regexp(t, `x +holder +lock +`+strconv.Itoa(holder.PID())+commandLine(`\S+pipepost lock x -- cat`), out)
	}
	s.ok("deadlocks")
}
