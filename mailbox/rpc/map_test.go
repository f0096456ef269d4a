package rpc_test

import (
	"context"
	"io/fs"
	"iter"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/mailbox/rpc"
)

// endless yields request(0), request(1) and so on, and counts them in read.
func endless[Req any](read *atomic.Int64, request func(int) Req) iter.Seq[Req] {
	return func(yield func(Req) bool) {
		for yield(request(int(read.Add(1) - 1))) {
		}
	}
}

func TestMapKeepsTheOrderEvenOfRequestsThatShareMemory(t *testing.T) {
	s := newScene(t)
	p := s.pool(3, nil)
	due := 0
	for result, err := range echo.Map(s.ctx, p, func(yield func([]byte) bool) {
		buf := make([]byte, 0, 8)
		for i := int64(0); i < 2000 && yield(strconv.AppendInt(buf, i, 10)); i++ {
		}
	}) {
		require.NoError(t, err)
		require.Equal(t, strconv.Itoa(due), string(result))
		due++
	}
	assert.Equal(t, 2000, due)
	assert.Empty(t, proctest.Must(collect(add.Map(s.ctx, p, slices.Values([]pair{})))))
}

func TestMapGoesOnAfterErrors(t *testing.T) {
	s := newScene(t)
	var errs []error
	for _, err := range rpc.Method[any, int](crash).Map(s.ctx, s.pool(2, nil), slices.Values([]any{"exit", make(chan int), 7, "kill"})) {
		errs = append(errs, err)
	}
	require.Len(t, errs, 4)
	assert.ErrorContains(t, errs[0], "exit status 7")
	assert.ErrorIs(t, errs[1], fs.ErrInvalid)
	assert.Contains(t, remoteText(t, errs[2]), "does not fit")
	assert.ErrorIs(t, errs[3], mailbox.ErrPeerDied)
}

func TestMapKeepsEveryWorkerBusyAndGivesUpWithItsContext(t *testing.T) {
	s := newScene(t)
	p, j := s.pool(3, nil), s.watched(job{})
	ctx, giveUp := context.WithCancel(s.ctx)
	mapped := inBackground(func() error {
		return errorOf(collect(hold.Map(ctx, p, endless(new(atomic.Int64), func(int) job { return j }))))
	})
	for range 3 {
		s.expect("started")
	}
	giveUp()
	assert.ErrorIs(t, <-mapped, context.Canceled)
	for range 3 {
		s.expect("ended")
	}
	s.works(p)
}

func TestMapRunsAheadOfASlowCallButNotFar(t *testing.T) {
	const workers, ahead = 2, 2 * 16
	s := newScene(t)
	p, slow := s.pool(workers, nil), s.watched(job{})
	var read atomic.Int64
	requests := endless(&read, func(i int) any {
		if i == 0 {
			return slow
		}
		return "which fails at once"
	})
	mapped := inBackground(func() error {
		for _, err := range rpc.Method[any, int](hold).Map(s.ctx, p, requests) {
			assert.LessOrEqual(t, read.Load(), int64(ahead+2))
			return err
		}
		return nil
	})
	worker := s.expect("started")[0]
	proctest.Until(t, "the other worker has run ahead", func() bool { return read.Load() >= ahead+2 })
	s.kill(worker)
	assert.ErrorIs(t, <-mapped, mailbox.ErrPeerDied)
}

func TestMapYieldsResultsWhileItsRequestsWait(t *testing.T) {
	s := newScene(t)
	requests := make(chan pair, 1)
	defer close(requests)
	requests <- pair{1, 1}
	for sum, err := range add.Map(s.ctx, s.pool(2, nil), func(yield func(pair) bool) {
		for p := range requests {
			if !yield(p) {
				return
			}
		}
	}) {
		if require.NoError(t, err); sum == 1024 {
			return
		}
		requests <- pair{sum, sum}
	}
	t.Fatal("it ended early")
}

func TestMapPassesOnAPanicOfItsRequests(t *testing.T) {
	s := newScene(t)
	p := s.pool(1, nil)
	var sums []int
	assert.PanicsWithValue(t, "no more", func() {
		for sum, err := range add.Map(s.ctx, p, func(yield func(pair) bool) {
			yield(pair{1, 2})
			panic("no more")
		}) {
			assert.NoError(t, err)
			sums = append(sums, sum)
		}
	})
	assert.Equal(t, []int{3}, sums)
}
