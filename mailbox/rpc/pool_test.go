package rpc_test

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/mailbox/rpc"
)

// kill kills a process that the test has started, directly or through a pool.
func (s *scene) kill(pid int) {
	require.NoError(s, syscall.Kill(pid, syscall.SIGKILL))
	s.awaitDead(pid)
}

// occupy gives n workers a call each, and returns the calls and the workers.
func (s *scene) occupy(ctx context.Context, p *rpc.Pool, n int) (calls []<-chan error, pids []int) {
	for range n {
		calls = append(calls, begin(ctx, hold, p, s.watched(job{})))
		pids = append(pids, s.expect("started")[0])
	}
	return calls, pids
}

func TestWorkerRunsOneCallOrStreamAtATime(t *testing.T) {
	s := newScene(t)
	p := s.pool(3, nil)
	s.openCount(p)
	ctx, giveUp := context.WithCancel(s.ctx)
	defer giveUp()
	calls, pids := s.occupy(ctx, p, 2)
	assert.NotEqual(t, pids[0], pids[1])
	assert.ErrorIs(t, errorOf(crash.Call(proctest.Soon(t), p, "exit")), context.DeadlineExceeded)

	waiting := begin(s.ctx, add, p, pair{})
	giveUp()
	assert.NoError(t, <-waiting)
	for _, called := range calls {
		assert.ErrorIs(t, <-called, context.Canceled)
		s.expect("ended")
	}
	assert.Contains(t, pids, proctest.Must(pid.Call(s.ctx, p, struct{}{})))
}

func TestDeadWorkerFailsOnlyItsOwnCall(t *testing.T) {
	s := newScene(t)
	p := s.pool(1, nil)
	for how, want := range map[string]string{"exit": "exit status 7", "kill": "signal: killed"} {
		worker := proctest.Must(pid.Call(s.ctx, p, struct{}{}))
		_, err := crash.Call(s.ctx, p, how)
		assert.ErrorIs(t, err, mailbox.ErrPeerDied)
		assert.ErrorContains(t, err, fmt.Sprintf("worker %d: %s", worker, want))
	}
	for range 3 { // while it is idle
		s.kill(proctest.Must(pid.Call(s.ctx, p, struct{}{})))
	}

	called := begin(s.ctx, hold, p, s.watched(job{Children: true}))
	family := s.expect("started")
	s.kill(family[2]) // a dead worker has no way to name one that left its group
	s.kill(family[0])
	assert.ErrorIs(t, <-called, mailbox.ErrPeerDied)
	s.awaitDead(family...)
	s.works(p)
}

func TestWorkerSurvivesAPanic(t *testing.T) {
	s := newScene(t)
	var stderr strings.Builder
	p := s.pool(1, func() *exec.Cmd {
		cmd := link.Self()
		cmd.Stderr = &stderr
		return cmd
	})
	worker := proctest.Must(pid.Call(s.ctx, p, struct{}{}))
	assert.Equal(t, "handler panicked: boom", remoteText(t, errorOf(crash.Call(s.ctx, p, "boom"))))
	assert.Equal(t, worker, proctest.Must(pid.Call(s.ctx, p, struct{}{})))
	require.NoError(t, p.Close())
	assert.Contains(t, stderr.String(), "rpc/main_test.go:")
}

func TestWorkerStillBusyAfterGraceIsKilledWithItsDescendants(t *testing.T) {
	s := newScene(t)
	p := s.pool(1, nil, rpc.Grace(10*time.Millisecond))
	ctx, giveUp := context.WithCancel(s.ctx)
	called := begin(ctx, hold, p, s.watched(job{Stubborn: true, Children: true}))
	family := s.expect("started")
	giveUp()
	assert.ErrorIs(t, <-called, context.Canceled)
	s.awaitDead(family...)
	s.works(p)
}

func TestTaskTimeoutCountsFromWhenAWorkerTakesTheCall(t *testing.T) {
	const timeout = 50 * time.Millisecond
	s := newScene(t)
	p := s.pool(1, nil, rpc.TaskTimeout(timeout))
	start := time.Now()
	calls := []<-chan error{
		begin(s.ctx, hold, p, job{}), begin(s.ctx, hold, p, job{}),
		inBackground(func() error { return errorOf(collect(holdOpen.Call(s.ctx, p, job{}))) }),
	}
	for _, called := range calls {
		assert.ErrorIs(t, <-called, context.DeadlineExceeded)
	}
	assert.GreaterOrEqual(t, time.Since(start), 3*timeout)
	assert.NoError(t, s.ctx.Err())
}

func TestCloseLetsRunningCallsFinish(t *testing.T) {
	s := newScene(t)
	p := s.pool(1, nil, rpc.Grace(time.Hour))
	worker := proctest.Must(pid.Call(s.ctx, p, struct{}{}))
	var closed <-chan error
	items, err := collect(func(yield func(int, error) bool) {
		for item, err := range count.Call(s.ctx, p, 5000) {
			if closed == nil {
				waiting := begin(s.ctx, add, p, pair{})
				closed = inBackground(p.Close)
				assert.ErrorIs(t, <-waiting, fs.ErrClosed)
				assert.Empty(t, closed)
			}
			yield(item, err)
		}
	})
	assert.NoError(t, err)
	assert.Len(t, items, 5000)
	assert.NoError(t, <-closed)
	assert.ErrorIs(t, syscall.Kill(worker, 0), syscall.ESRCH)
	assert.ErrorIs(t, errorOf(collect(count.Call(s.ctx, p, 1))), fs.ErrClosed)
	assert.Empty(t, s.files("*"))
}

func TestCloseKillsWorkersAfterGrace(t *testing.T) {
	s := newScene(t)
	p := s.pool(2, nil, rpc.Grace(10*time.Millisecond))
	called := begin(s.ctx, hold, p, s.watched(job{Stubborn: true, Children: true}))
	family := s.expect("started")
	require.NoError(t, s.reports.Close())
	require.NoError(t, p.Close())
	assert.ErrorIs(t, syscall.Kill(family[0], 0), syscall.ESRCH)
	err := <-called
	assert.ErrorIs(t, err, mailbox.ErrPeerDied)
	assert.ErrorIs(t, err, fs.ErrClosed)
	assert.Empty(t, s.files("*"))
	s.awaitDead(family...)
}

// ownerRole has a pool of two, and keeps one worker busy.
var ownerRole = proctest.NewRole("owner", func(args []string) {
	p := proctest.Must(rpc.NewPool(context.Background(), 2, nil))
	go func() {
		proctest.Must(collect(holdOpen.Call(context.Background(), p, job{Reports: args[0], Stubborn: true, Children: true})))
	}()
	proctest.Hear()
	proctest.Say(proctest.Must(pid.Call(context.Background(), p, struct{}{})))
	proctest.Hear()
})

func TestWorkersClearUpAfterTheirOwnersDeath(t *testing.T) {
	s := newScene(t)
	owner := ownerRole.Start(t, nil, s.watched(job{}).Reports)
	family := s.expect("started")
	var idle int
	proctest.Must(fmt.Sscan(owner.Tell().Line(), &idle))
	require.NoError(t, s.reports.Close())
	owner.Kill()
	s.awaitDead(append(family, idle)...)
	assert.Empty(t, s.files("*"))
}

func TestNewPoolSaysWhyAWorkerCannotStart(t *testing.T) {
	for want, command := range map[string]func() *exec.Cmd{
		"no such file or directory":                 func() *exec.Cmd { return exec.Command("/no/such/program") },
		"exit status 3); a worker must call Serve":  func() *exec.Cmd { return exec.Command("sh", "-c", "exit 3") },
		"command must return a new exec.Cmd":        func() *exec.Cmd { return nil },
		"deadline exceeded before every worker was": func() *exec.Cmd { return exec.Command("sleep", "60") },
	} {
		t.Run(want, func(t *testing.T) {
			s := newScene(t)
			var started []*exec.Cmd
			if strings.HasPrefix(want, "deadline") {
				var cancel context.CancelFunc
				s.ctx, cancel = context.WithTimeout(s.ctx, 200*time.Millisecond)
				defer cancel()
			}
			p, err := rpc.NewPool(s.ctx, 3, func() *exec.Cmd {
				started = append(started, command())
				return started[len(started)-1]
			})
			assert.Nil(t, p)
			if s.ctx.Err() == nil || started != nil {
				assert.ErrorContains(t, err, want)
			}
			assert.LessOrEqual(t, len(started), 3)
			for _, cmd := range started {
				assert.True(t, cmd == nil || cmd.Process == nil || cmd.ProcessState != nil, "a process was left")
			}
		})
	}
}

func TestPoolThatCannotReplaceItsWorkersSaysSoAndRecovers(t *testing.T) {
	s, log := newScene(t), logged(t)
	var broken atomic.Bool
	var failed atomic.Int64
	p := s.pool(1, func() *exec.Cmd {
		if broken.Load() {
			failed.Add(1)
			return exec.Command("sh", "-c", "exit 3")
		}
		return link.Self()
	})
	broken.Store(true)
	start := time.Now()
	assert.ErrorIs(t, errorOf(crash.Call(s.ctx, p, "exit")), mailbox.ErrPeerDied)
	for range 100 {
		assert.ErrorContains(t, errorOf(add.Call(s.ctx, p, pair{})), "exit status 3")
	}
	assert.LessOrEqual(t, failed.Load(), 2+int64(time.Since(start)/(50*time.Millisecond)), "starts are paced")
	assert.Contains(t, log(), "cannot replace a worker")
	broken.Store(false)
	proctest.Until(t, "the pool has recovered", func() bool { return errorOf(add.Call(s.ctx, p, pair{})) == nil })
}

// forgetfulRole reaches NewPool without ServeIfWorker, and does not even exit.
var forgetfulRole = proctest.NewRole("forgetful", func(args []string) {
	_, err := rpc.NewPool(context.Background(), 2, func() *exec.Cmd { panic("it multiplies") })
	proctest.Check(os.WriteFile(args[0], []byte(err.Error()), 0o600))
	time.Sleep(proctest.Patience)
})

func TestChildThatForgetsToServeFailsWithAdvice(t *testing.T) {
	s, told := newScene(t), filepath.Join(t.TempDir(), "told")
	t.Setenv(forgetVariable, "1")
	_, err := rpc.NewPool(s.ctx, 1, func() *exec.Cmd { return forgetfulRole.Command(told) })
	assert.ErrorContains(t, err, "must call ServeIfWorker")
	assert.NoError(t, s.ctx.Err())
	assert.Contains(t, string(proctest.Must(os.ReadFile(told))), "must call ServeIfWorker")
}

func TestWorkersOfOtherKinds(t *testing.T) {
	self := proctest.Must(os.Executable())
	for name, adjust := range map[string]func(*exec.Cmd){
		"behind a shell":   func(cmd *exec.Cmd) { cmd.Path, cmd.Args = "/bin/sh", []string{"sh", "-c", `"$0"; true`, self} },
		"in a new session": func(cmd *exec.Cmd) { cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true} },
		"another place": func(cmd *exec.Cmd) {
			cmd.Dir, cmd.Env = "/", []string{"GORACE=atexit_sleep_ms=0", "PIPEPOST_DIR=" + t.TempDir()}
		},
		"with files of ours": func(cmd *exec.Cmd) { cmd.ExtraFiles = []*os.File{os.Stderr} },
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t)
			p := s.pool(1, func() *exec.Cmd {
				cmd := link.Self()
				adjust(cmd)
				return cmd
			})
			assert.ErrorIs(t, errorOf(crash.Call(s.ctx, p, "exit")), mailbox.ErrPeerDied)
			assert.Equal(t, upTo(3), proctest.Must(collect(count.Call(s.ctx, p, 3))))
			assert.Equal(t, 3, proctest.Must(nested.Call(s.ctx, p, pair{1, 2})), "a worker can have a pool of its own")
		})
	}
}
