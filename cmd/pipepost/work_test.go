package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

// steps are the ways in which a job may run a step. The step holds the lock "step" until it is killed.
var steps = map[string]string{
	"in the job's group":    "",
	"in a group of its own": "timeout 600",
	"with no environment":   `env -i PATH="$PATH" PIPEPOST_DIR="$PIPEPOST_DIR"`,
}

func skipIfOutOfReach(t *testing.T, prefix string) {
	if strings.HasPrefix(prefix, "timeout") {
		proctest.SkipIfPortable(t, "a step that has left the job's process group cannot be found")
	}
}

const step = " pipepost lock step -- pipepost event wait never --timeout 2min"

// lockIsFree is a job that fails if an earlier run still holds the lock.
var lockIsFree = []string{"--", "pipepost", "lock", "step", "-n", "--", "true"}

func TestRetryNeverRunsBesideTheJobOfAKilledWorker(t *testing.T) {
	t.Parallel()
	for name, prefix := range steps {
		t.Run(name, func(t *testing.T) {
			skipIfOutOfReach(t, prefix)
			s := newShell(t)
			s.queue("q", "job")
			first := s.start("work", "q", "--", "sh", "-c", prefix+step+"; true")
			s.await("never", "waiters=1")
			second := s.start(with([]string{"work", "q", "--max-attempts", "2"}, lockIsFree...)...)
			s.await("q", "waiters=1")
			first.Kill()
			second.Wait()
		})
	}
}

func TestRetryNeverRunsBesideWhatAFailedJobLeft(t *testing.T) {
	t.Parallel()
	for name, prefix := range steps {
		t.Run(name, func(t *testing.T) {
			skipIfOutOfReach(t, prefix)
			s := newShell(t)
			s.queue("q", "job")
			c := s.start("work", "q", "--max-attempts", "2", "--", "sh", "-c",
				`[ $PIPEPOST_ATTEMPT = 1 ] || exec "$@"; `+prefix+step+` >/dev/null 2>&1 & pipepost event wait fail; exit 1`,
				"sh", "pipepost", "lock", "step", "-n", "--", "true")
			s.await("never", "waiters=1")
			s.ok("event", "set", "fail")
			c.Wait()
		})
	}
}

// guardianOf waits until the worker has a guardian other than the one given.
func guardianOf(t *testing.T, worker *proctest.Child, other int) (pid int) {
	proctest.NeedProc(t)
	require.Eventually(t, func() bool {
		for _, file := range proctest.Must(filepath.Glob("/proc/[0-9]*/cmdline")) {
			if line, _ := os.ReadFile(file); string(line) == fmt.Sprintf("job-guardian\x00%d\x00", worker.PID()) {
				pid = proctest.Must(strconv.Atoi(strings.Split(file, "/")[2]))
			}
		}
		return pid != 0 && pid != other
	}, proctest.Patience, time.Millisecond)
	return pid
}

func TestKilledGuardianIsReplaced(t *testing.T) {
	s := newShell(t)
	s.queue("q", "job")
	c := s.start("serve", "q", "--", "sh", "-c", step+"; true")
	s.await("never", "waiters=1")
	killed := guardianOf(t, c, 0)
	require.NoError(t, syscall.Kill(killed, syscall.SIGKILL))
	guardianOf(t, c, killed)
	c.Kill()
	assert.Equal(t, "job\n", s.ok("recv", "q"))
	s.ok(lockIsFree[2:]...)
}

func TestOnlyTheJobThatKillsItsWorkerIsGivenUp(t *testing.T) {
	t.Parallel()
	for _, attempts := range []string{"2", "3"} {
		t.Run(attempts, func(t *testing.T) {
			s := newShell(t)
			s.queue("q", "a", "poison", "b", "c")
			// Before their last attempt, all four are running when the worker dies.
			work := []string{"work", "q", "-j", "4", "--arg", "--max-attempts", attempts, "--", "sh", "-c", `
				if [ $PIPEPOST_ATTEMPT != $0 ]; then
					pipepost barrier all.$PIPEPOST_ATTEMPT 4
					[ $1 = poison ] || pipepost event wait never
				fi
				[ $1 != poison ] || { kill -9 $PPID; pipepost event wait never --timeout 2min; }
				pipepost lock alone -n -- sleep 0.02`, attempts}
			for range proctest.Must(strconv.Atoi(attempts)) {
				s.run(-1, work...)
			}
			s.run(3, work...)
			assert.Equal(t, "poison\n", s.ok("recv", "q.dead", "--no-wait"))
		})
	}
}

func TestLastAttemptIsNotHeldBesideOtherJobs(t *testing.T) {
	s := newShell(t)
	m := create[string](s, "q", mailbox.Persistent())
	s.ok("send", "q", "last", "poison")
	require.NoError(t, m.Seal())
	d := proctest.Must(m.TryAccept())
	c := s.start("work", "q", "-j", "2", "--max-attempts", "2", "--", "pipepost", "event", "wait", "never")
	s.await("never", "waiters=1")
	s.await("q", "waiters=1")
	require.NoError(t, d.Requeue())
	s.await("q", "depth=1 waiters=0")
	c.Kill()
	assert.Equal(t, "last\npoison\n", s.ok("work", "q", "--max-attempts", "2", "--", "cat"))
}

func TestLastAttemptsAfterPlainFailuresRunTogether(t *testing.T) {
	s := newShell(t)
	s.queue("q", "same", "same", "other")
	s.ok("work", "q", "-j", "3", "--max-attempts", "2", "--", "sh", "-c", `[ $PIPEPOST_ATTEMPT = 2 ] && pipepost barrier all 3`)
}

func TestWaitForARetryLosesNothing(t *testing.T) {
	t.Parallel()
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		t.Run(signal.String(), func(t *testing.T) {
			s := newShell(t)
			s.queue("q", "false", "echo")
			c := s.start("work", "q", "--arg", "--retry-delay", "1d", "--", "env").Expect("")
			s.await("q", "waiters=1")
			require.NoError(t, c.Cmd.Process.Signal(signal))
			ending(t, c)
			assert.Equal(t, "false 2\n", s.ok("work", "q", "--arg", "--", "sh", "-c", "echo $0 $PIPEPOST_ATTEMPT"))
		})
	}
}

func TestRetriesWaitLongerEachTime(t *testing.T) {
	s := newShell(t)
	s.queue("q", "job")
	path := filepath.Join(t.TempDir(), "log")
	s.run(3, "work", "q", "--retry-delay", "40ms", "--joblog", path, "--", "false")
	var starts []time.Time
	for text := range strings.Lines(string(proctest.Must(os.ReadFile(path)))) {
		var line jobLogLine
		require.NoError(t, json.Unmarshal([]byte(text), &line))
		starts = append(starts, line.Start)
	}
	require.Len(t, starts, 3)
	assert.GreaterOrEqual(t, starts[1].Sub(starts[0]), 40*time.Millisecond)
	assert.GreaterOrEqual(t, starts[2].Sub(starts[1]), 80*time.Millisecond)
	assert.Equal(t, time.Duration(math.MaxInt64), backoff(time.Second, 100))
}

func TestSecondSignalEndsAWorkerWhoseOutputIsBlocked(t *testing.T) {
	s := newShell(t)
	s.queue("q", "job")
	cmd := s.command("work", "q", "--", "seq", "100000")
	out := proctest.Must(cmd.StdoutPipe())
	require.NoError(t, cmd.Start())
	proctest.Must(bufio.NewReader(out).ReadByte())
	go func() {
		for cmd.Process.Signal(syscall.SIGTERM) == nil {
			time.Sleep(20 * time.Millisecond)
		}
	}()
	assert.Equal(t, 143, s.ended(cmd))
	s.await("q", "depth=1")
}
