package rpc_test

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/mailbox/rpc"
)

// A gate is a method whose calls wait for the test, whatever their contexts say.
type gate struct {
	rpc.Method[int, int]
	entered chan context.Context
	open    func()
}

func addGate(s *scene, svc *rpc.Service) gate {
	opened := make(chan struct{})
	g := gate{"gate", make(chan context.Context, 1000), sync.OnceFunc(func() { close(opened) })}
	g.Handle(svc, func(ctx context.Context, n int) (int, error) {
		g.entered <- ctx
		<-opened
		return n, nil
	})
	s.Cleanup(g.open)
	return g
}

func TestLimitBoundsCallsButNotStreams(t *testing.T) {
	for _, limit := range []int{1, 3, 256} {
		t.Run(fmt.Sprint(limit), func(t *testing.T) {
			s, svc := newScene(t), standard()
			g := addGate(s, svc)
			if limit == 256 {
				s.serve(svc)
			} else {
				s.serve(svc, rpc.Limit(limit))
			}
			c := s.client()
			streams := []func(int){s.openCount(c), s.openCount(c), s.openCount(c), s.openCount(c)}
			var calls []<-chan error
			for i := range limit + 2 {
				calls = append(calls, begin(s.ctx, g.Method, c, i))
			}
			for range limit {
				<-g.entered
			}
			s.awaitQueued(2)
			for _, read := range streams {
				read(3000)
			}
			assert.Empty(t, g.entered)
			g.open()
			for _, called := range calls {
				assert.NoError(t, <-called)
			}
		})
	}
}

func TestHandlerThatWasQuickHoldsUpNobodyWhenItWaits(t *testing.T) {
	const together = 20
	s, svc := newScene(t), new(rpc.Service)
	meet := rpc.Method[bool, bool]("meet")
	var arriving sync.WaitGroup
	meet.Handle(svc, func(_ context.Context, wait bool) (bool, error) {
		if wait {
			arriving.Done()
			arriving.Wait()
		}
		return wait, nil
	})
	s.serve(svc)
	c := s.client()
	for range 3 {
		for range 1000 {
			require.NoError(t, errorOf(meet.Call(s.ctx, c, false)))
		}
		arriving.Add(together)
		var calls []<-chan error
		for range together {
			calls = append(calls, begin(s.ctx, meet, c, true))
		}
		for _, called := range calls {
			require.NoError(t, <-called)
		}
	}
}

func TestCallsWaitForTheServiceAndFollowItsRestarts(t *testing.T) {
	s := newScene(t)
	c := s.client()
	_, err := add.Call(proctest.Soon(t), c, pair{})
	assert.ErrorIs(t, err, context.DeadlineExceeded)
	assert.EqualError(t, err, `pipepost: call "svc/add": context deadline exceeded while waiting for the service to start`)

	running := begin(s.ctx, hold, c, s.watched(job{}))
	first := s.startServer(1)
	s.expect("started")
	queued := []<-chan error{begin(s.ctx, add, c, pair{}), inBackground(func() error { return errorOf(collect(count.Call(s.ctx, c, 5))) })}
	s.awaitQueued(len(queued))
	first.Kill()
	assert.ErrorIs(t, <-running, mailbox.ErrPeerDied)

	second := s.startServer(1)
	for _, called := range queued {
		assert.NoError(t, <-called)
	}
	second.Kill() // while the client is idle
	third := s.startServer(1)
	assert.Equal(t, third.PID(), proctest.Must(pid.Call(s.ctx, c, struct{}{})))
	assert.ErrorIs(t, errorOf(s.reports.TryReceive()), mailbox.ErrEmpty, "the call that was running did not run again")
}

func TestStoppingFreesTheNameWhileRunningCallsFinish(t *testing.T) {
	s, svc := newScene(t), standard()
	g := addGate(s, svc)
	stop := s.serve(svc, rpc.Limit(1), rpc.Grace(time.Hour))
	assert.ErrorIs(t, standard().Serve(s.ctx, service), fs.ErrExist)
	c, j := s.client(), s.watched(job{Items: 3})
	streamed := inBackground(func() error {
		items, err := collect(holdOpen.Call(s.ctx, c, j))
		assert.Equal(t, upTo(3), items)
		return err
	})
	s.expect("started")
	running := begin(s.ctx, g.Method, c, 1)
	handlers := <-g.entered
	queued := begin(s.ctx, add, c, pair{})
	s.awaitQueued(1)

	stopped := inBackground(stop)
	assert.ErrorIs(t, <-streamed, mailbox.ErrGone)
	s.expect("ended")
	proctest.Until(t, "the name is free", func() bool { return len(s.files(service)) == 0 })
	s.serve(standard())
	assert.NoError(t, <-queued)

	assert.NoError(t, handlers.Err())
	assert.Empty(t, stopped)
	g.open()
	assert.NoError(t, <-running)
	assert.NoError(t, <-stopped)
	s.works(c) // the successor still has the name
}

func TestGraceEndsHandlersContexts(t *testing.T) {
	s, svc := newScene(t), standard()
	g := addGate(s, svc)
	stop := s.serve(svc, rpc.Grace(time.Millisecond))
	c := s.client()
	obedient, stubborn := begin(s.ctx, hold, c, s.watched(job{})), begin(s.ctx, g.Method, c, 1)
	s.expect("started")
	handlers := <-g.entered

	require.NoError(t, stop())
	assert.Error(t, handlers.Err())
	assert.ErrorIs(t, <-stubborn, mailbox.ErrPeerDied)
	assert.Equal(t, "context canceled", remoteText(t, <-obedient))
	s.expect("ended")
}

func TestNoCallFailsOrRepeatsAcrossGracefulRestarts(t *testing.T) {
	s, svc := newScene(t), new(rpc.Service)
	var ran, made atomic.Int64
	tick := rpc.Method[int, int]("tick")
	tick.Handle(svc, func(context.Context, int) (int, error) { ran.Add(1); return 0, nil })
	c := s.client()
	var callers sync.WaitGroup
	var enough atomic.Bool
	for range 4 {
		callers.Go(func() {
			for !enough.Load() && assert.NoError(t, errorOf(tick.Call(s.ctx, c, 0))) {
				made.Add(1)
			}
		})
	}
	for range 30 {
		stop, before := s.serve(svc), made.Load()
		proctest.Until(t, "calls are made", func() bool { return made.Load() > before+10 })
		require.NoError(t, stop())
	}
	enough.Store(true)
	s.serve(svc)
	callers.Wait()
	assert.Equal(t, made.Load(), ran.Load())
}

func TestServeEndsWhenItsNameIsRemoved(t *testing.T) {
	s := newScene(t)
	served := inBackground(func() error { return standard().Serve(s.ctx, service) })
	s.works(s.client())
	require.NoError(t, mailbox.Remove(service))
	assert.ErrorIs(t, <-served, mailbox.ErrGone)
	assert.NoError(t, standard().Serve(proctest.Cancelled(), service))
}

func TestClosingAClientEndsItsCalls(t *testing.T) {
	s := newScene(t)
	absent := rpc.NewClient("absent")
	waiting := []<-chan error{begin(s.ctx, add, absent, pair{}), begin(s.ctx, add, absent, pair{})}
	s.serve(standard())
	c, j := s.client(), s.watched(job{})
	waiting = append(waiting, begin(s.ctx, hold, c, j), inBackground(func() error { return errorOf(collect(holdOpen.Call(s.ctx, c, j))) }))
	s.expect("started")
	s.expect("started")

	require.NoError(t, absent.Close())
	require.NoError(t, c.Close())
	for _, called := range append(waiting, begin(s.ctx, add, c, pair{})) {
		assert.ErrorIs(t, <-called, fs.ErrClosed)
	}
	s.expect("ended")
	s.expect("ended")
}

func TestLongestNameInAnotherDirectory(t *testing.T) {
	s, name, dir := newScene(t), "a"+strings.Repeat("é", 99)+"z", rpc.Dir(t.TempDir())
	ctx, stop := context.WithCancel(s.ctx)
	served := inBackground(func() error { return standard().Serve(ctx, name, dir) })
	c := rpc.NewClient(name, dir)
	s.closeLater(c)
	for _, to := range []rpc.Target{c, s.pool(1, nil, dir)} {
		assert.Equal(t, upTo(3), proctest.Must(collect(count.Call(s.ctx, to, 3))))
	}
	assert.Empty(t, s.files("*"))
	stop()
	assert.NoError(t, <-served)
}

// userRole becomes a user with the given ids, and then serves or calls.
var userRole = proctest.NewRole("user", func(args []string) {
	var uid, gid, other int
	var perm fs.FileMode
	proctest.Must(fmt.Sscanf(args[0], "%d %d %d %o", &uid, &gid, &other, &perm))
	proctest.Check(syscall.Setgroups([]int{other}))
	proctest.Check(syscall.Setgid(gid))
	proctest.Check(syscall.Setuid(uid))
	if perm != 0 {
		proctest.Check(standard().Serve(context.Background(), service, rpc.Perm(perm)))
	}
	c := rpc.NewClient(service)
	defer c.Close()
	proctest.Say(collect(count.Call(context.Background(), c, 3)))
})

func TestWhoeverMayCallMayAlsoStream(t *testing.T) {
	if os.Geteuid() != 0 {
		proctest.Need(t, fs.ErrPermission, "run it as root, to start processes as other users")
	}
	for name, tc := range map[string]struct{ server, caller, want string }{
		"everybody":           {"61001 61001 61001 666", "61002 61002 61002 0", "[0 1 2] <nil>"},
		"supplementary group": {"61001 61001 61001 660", "61002 61002 61001 0", "[0 1 2] <nil>"},
		"root":                {"61001 61001 61001 600", "0 0 0 0", "[0 1 2] <nil>"},
		"outsider":            {"61001 61001 61001 660", "61002 61002 61002 0", "permission denied"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := proctest.Must(os.MkdirTemp("", "pipepost-users"))
			t.Cleanup(func() { assert.NoError(t, os.RemoveAll(dir)) })
			require.NoError(t, os.Chmod(dir, 0o777))
			t.Setenv("PIPEPOST_DIR", dir)
			userRole.Start(t, nil, tc.server)
			assert.Contains(t, userRole.Start(t, nil, tc.caller).Line(), tc.want)
		})
	}
}
