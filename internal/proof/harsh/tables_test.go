//go:build linux

package harsh_test

import (
	"fmt"
	"io/fs"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/handoff"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

// most is how many handles, waiters, loans or calls one object has room for.
const most = 65_536

func requireQuota(t *testing.T, err error, what string) {
	t.Helper()
	require.ErrorIs(t, err, mailbox.ErrQuota)
	require.ErrorContains(t, err, fmt.Sprint(most, " ", what))
}

// One process cannot map so many handles, so most are places reserved for a child
// that is never started. It counts as alive while its descriptors are open.
func TestSoakLimitOnHandles(t *testing.T) {
	soak(t)
	dir := t.TempDir()
	open := func() (*sync.Mutex, error) { return sync.OpenMutex("lock", sync.Dir(dir)) }
	first := use(open())(t)
	bell := got(object.Join(dir, names.Private))(t)
	defer bell.Leave()
	second := got(object.Open(bell, "lock", block.Mutex))(t)
	defer second.Close()
	var child []sys.FD
	for launch, n := (handoff.Launch{}), 2; n < most-1; n++ {
		parcel := got(second.Packer(object.Use)(launch))(t)
		second.Exit() // in place of parcel.Done
		sys.Close(child...)
		child = parcel.Files
	}

	last := use(open())(t)
	requireQuota(t, closed(open()), "handles")
	require.True(t, got(last.TryLock())(t))
	require.False(t, got(first.TryLock())(t))
	require.NoError(t, last.Close())
	require.True(t, got(use(open())(t).TryLock())(t))

	requireQuota(t, closed(open()), "handles")
	sys.Close(child...)
	require.NoError(t, closed(open()), "the places of the dead are free")
}

func TestSoakLimitOnWaiters(t *testing.T) {
	soak(t)
	ctx, dir := t.Context(), t.TempDir()
	e := use(sync.OpenEvent("event", sync.Dir(dir)))(t)
	b := view(t, dir, "event")
	results := gather(t, most, func() int { return proctest.Waiters(b) }, func(int) error { return e.Wait(ctx) })
	requireQuota(t, e.Wait(proctest.Context(t)), "waiters")
	require.NoError(t, e.Set())
	requireAll(t, most, results)

	require.NoError(t, e.Clear())
	results = gather(t, 1, func() int { return proctest.Waiters(b) }, func(int) error { return e.Wait(ctx) })
	require.NoError(t, e.Set())
	requireAll(t, 1, results)
}

func TestSoakLimitOnLoans(t *testing.T) {
	soak(t)
	m := use(mailbox.Create[int]("box", mailbox.Unbounded, mailbox.Dir(t.TempDir())))(t)
	for i := range most + 1 {
		require.NoError(t, m.TrySend(i))
	}
	var loans []*mailbox.Delivery[int]
	for range most {
		loans = append(loans, got(m.TryAccept())(t))
	}
	_, err := m.TryAccept()
	requireQuota(t, err, "open loans")
	require.Equal(t, 1, got(m.Stats())(t).Len)

	require.NoError(t, loans[0].Ack())
	loans[0] = got(m.TryAccept())(t)
	require.Equal(t, most, loans[0].Value)
	require.NoError(t, loans[most-1].Requeue())
	require.Equal(t, most-1, got(m.TryReceive())(t))
	for _, d := range loans[:most-1] {
		require.NoError(t, d.Ack())
	}
	require.Zero(t, got(m.Stats())(t).Len)
}

func TestSoakLimitOnCalls(t *testing.T) {
	soak(t)
	ctx, dir := t.Context(), t.TempDir()
	m := use(mailbox.Create[int]("box", mailbox.Unbounded, mailbox.Dir(dir)))(t)
	call := func(i int) error {
		_, err := mailbox.Call[int](ctx, m, i)
		return err
	}
	results := gather(t, most, func() int { return got(m.Stats())(t).Len }, call)
	requireQuota(t, call(-1), "open calls")
	require.Equal(t, most, got(m.Stats())(t).Len)

	answer := func() { require.NoError(t, got(m.TryAccept())(t).Reply(0)) }
	b := view(t, dir, "box")
	proctest.Until(t, "all wait for replies", func() bool { return proctest.Waiters(b) == most })
	answer()
	requireAll(t, 1, results)
	late := gather(t, 1, func() int { return got(m.Stats())(t).Len - (most - 1) }, call)
	for range most {
		answer()
	}
	requireAll(t, most-1, results)
	requireAll(t, 1, late)
}

// The goroutines of one handle that wait in one line take one place among the waiters.
func TestSoakLineOfOneHandleHasNoLimit(t *testing.T) {
	soak(t)
	const n = most + 5000
	ctx, dir := t.Context(), t.TempDir()
	m := use(mailbox.Create[int]("box", 1, mailbox.Dir(dir)))(t)
	require.NoError(t, m.TrySend(n))
	b := view(t, dir, "box")
	results := gather(t, n, func() int { return proctest.Waiters(b) }, func(i int) error { return m.Send(ctx, i) })
	arrived := map[int]bool{}
	for range n + 1 {
		arrived[got(m.Receive(ctx))(t)] = true
	}
	require.Len(t, arrived, n+1)
	requireAll(t, n, results)

	results = gather(t, n, func() int { return proctest.Waiters(b) }, func(int) error {
		_, err := m.Receive(ctx)
		return err
	})
	require.NoError(t, m.Close())
	for range n {
		require.ErrorIs(t, <-results, fs.ErrClosed)
	}
}
