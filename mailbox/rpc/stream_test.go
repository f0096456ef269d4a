package rpc_test

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/mailbox/rpc"
)

// openCount opens an endless stream, and returns a function that reads n more of it.
func (s *scene) openCount(to rpc.Target) (read func(n int)) {
	next, stop := iter.Pull2(count.Call(s.ctx, to, -1))
	s.Cleanup(stop)
	due := 0
	read = func(n int) {
		for ; n > 0; n, due = n-1, due+1 {
			if item, err, _ := next(); err != nil || item != due {
				require.FailNow(s, "wrong item", "got %d and %v, where %d was due", item, err, due)
			}
		}
	}
	read(1)
	return read
}

func TestStreamGivesEveryItemOnEachRange(t *testing.T) {
	eachTarget(t, func(s *scene, to rpc.Target) {
		for _, n := range []int{0, 1, 5000} {
			stream := count.Call(s.ctx, to, n)
			for range 2 {
				items, err := collect(stream)
				require.NoError(s, err)
				assert.Equal(s, upTo(n), items)
			}
		}
		assert.Empty(s, s.files("*.stream-*"))
	})
}

func TestStreamGivesWhatWasSentBeforeTheServerDied(t *testing.T) {
	eachTarget(t, func(s *scene, to rpc.Target) {
		items, err := collect(func(yield func(int, error) bool) {
			for item, err := range holdOpen.Call(s.ctx, to, s.watched(job{Items: 100})) {
				if item == 0 && err == nil { // so that 99 are unread
					s.kill(s.expect("started")[0])
				}
				yield(item, err)
			}
		})
		assert.Equal(s, upTo(100), items)
		assert.ErrorIs(s, err, mailbox.ErrPeerDied)
	})
}

func TestLeavingAStreamEndsItsHandler(t *testing.T) {
	eachTarget(t, func(s *scene, to rpc.Target) {
		for _, err := range holdOpen.Call(s.ctx, to, s.watched(job{Items: 2})) {
			require.NoError(s, err)
			s.expect("started")
			break
		}
		s.expect("ended")

		ctx, giveUp := context.WithCancel(s.ctx)
		streamed := inBackground(func() error { return errorOf(collect(holdOpen.Call(ctx, to, s.watched(job{})))) })
		s.expect("started")
		giveUp()
		assert.ErrorIs(s, <-streamed, context.Canceled)
		s.expect("ended")

		assert.Panics(s, func() {
			for item, err := range count.Call(s.ctx, to, -1) {
				panic(fmt.Sprint("in the loop, at ", item, err))
			}
		})
		s.works(to)
		assert.Empty(s, s.files("*.stream-*"))
	})
}

func TestSendWaitsWhileTheCallerIsBehind(t *testing.T) {
	for name, tc := range map[string]struct{ size, ahead int }{"items": {1, 1025}, "bytes": {1 << 20, 3}} {
		t.Run(name, func(t *testing.T) {
			s, svc := newScene(t), new(rpc.Service)
			var sent atomic.Int64
			ended := make(chan error, 1)
			flood := rpc.Stream[int, []byte]("flood")
			flood.Handle(svc, func(ctx context.Context, size int, send func([]byte) error) error {
				err := sendCount(-1, func(int) error {
					err := send(make([]byte, size))
					sent.Add(1)
					return err
				})
				ended <- errors.Join(ctx.Err(), err)
				assert.Equal(t, ctx.Err(), err)
				return err
			})
			s.serve(svc)
			read := 0
			for item, err := range flood.Call(s.ctx, s.client(), tc.size) {
				require.NoError(t, err)
				require.Len(t, item, tc.size)
				if read++; read == 1 {
					proctest.Until(t, "the window is full", func() bool { return int(sent.Load()) >= tc.ahead })
					proctest.AwaitWaiters(t, "", s.files("*.stream-*")[0], 1)
					assert.EqualValues(t, tc.ahead, sent.Load())
				} else if read == 4*tc.ahead {
					break
				}
			}
			assert.ErrorIs(t, <-ended, context.Canceled)
		})
	}
}

func TestSendIsSafeForConcurrentUseAndFailsAfterTheHandler(t *testing.T) {
	s, svc := newScene(t), new(rpc.Service)
	kept := make(chan func(int) error, 1)
	fan := rpc.Stream[int, int]("fan")
	fan.Handle(svc, func(_ context.Context, n int, send func(int) error) error {
		var senders sync.WaitGroup
		for i := range n {
			senders.Go(func() { assert.NoError(t, send(i)) })
		}
		senders.Wait()
		kept <- send
		return errBusy
	})
	s.serve(svc)
	items, err := collect(fan.Call(s.ctx, s.client(), 50))
	assert.ElementsMatch(t, upTo(50), items)
	assert.ErrorIs(t, err, errBusy)
	assert.ErrorIs(t, (<-kept)(0), context.Canceled)
}

// readerRole reads one stream for ever, and says when it has begun.
var readerRole = proctest.NewRole("reader", func(args []string) {
	stream := count.Call(context.Background(), rpc.NewClient(service), -1)
	if len(args) > 0 {
		stream = holdOpen.Call(context.Background(), rpc.NewClient(service), job{Reports: args[0], Items: 1})
	}
	for item, err := range stream {
		if proctest.Check(err); item == 0 {
			proctest.Say("reading")
		}
	}
})

func TestCallersDeathEndsItsStream(t *testing.T) {
	s := newScene(t)
	s.serve(standard())
	reader := readerRole.Start(t, nil, s.watched(job{}).Reports).Expect("reading")
	s.expect("started")
	reader.Kill()
	s.expect("ended")
	proctest.Until(t, "the stream's mailbox is removed", func() bool { return len(s.files("*.stream-*")) == 0 })
}

func TestStoppedCallerDelaysNoOtherStream(t *testing.T) {
	s := newScene(t)
	s.startServer(1)
	c := s.client()
	read := s.openCount(c)
	for range 3 {
		readerRole.Start(t, nil).Expect("reading").Stop()
		read(5000)
	}
	s.openCount(c)(5000)
	s.works(c)
}

func TestHalfRemovedStreamIsClearedUp(t *testing.T) {
	s := newScene(t)
	for name, clearUp := range map[string]func() error{
		"service": func() error { return standard().Serve(proctest.Cancelled(), service) },
		"client":  s.client().Close,
		"pool":    func() error { return s.pool(1, nil).Close() },
	} {
		require.NoError(t, os.Mkdir(filepath.Join(s.dir, "svc.stream-0123456789abcdef"), 0o700))
		require.NoError(t, clearUp())
		assert.Empty(t, s.files("*"), name)
	}
}
