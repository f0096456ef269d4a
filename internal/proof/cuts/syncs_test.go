//go:build faults && linux

package cuts

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

// onSync has each later sync give what result does, which is told its number, from 1.
func onSync(t *testing.T, result func(n int64) error) *atomic.Int64 {
	var syncs atomic.Int64
	t.Cleanup(useRealDisk)
	fault.SetDisk(func(int, func(int) error) error { return result(syncs.Add(1)) })
	return &syncs
}

// failOnly makes one sync fail. The next succeeds, as it does once the kernel has dropped the pages.
func failOnly(t *testing.T, nth int64) *atomic.Int64 {
	return onSync(t, func(n int64) error {
		if n == nth {
			return unix.EIO
		}
		return nil
	})
}

func TestModelFailedSyncIsNeverFollowedByASuccess(t *testing.T) {
	ctx := proctest.Context(t)
	calls := map[string]func(*box) error{
		"Send":        func(m *box) error { return m.Send(ctx, message(1)) },
		"TrySend":     func(m *box) error { return m.TrySend(message(1)) },
		"SendBatch":   func(m *box) error { return errorOf(m.SendBatch(ctx, [][]byte{message(1), message(2)})) },
		"SendInPlace": func(m *box) error { return m.SendInPlace(ctx, 1, func([]byte) error { return nil }) },
		"Seal":        (*box).Seal,
	}
	for name, call := range calls {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			m := proctest.Must(openDurable(dir))
			sendRange(t, m, 0, 1)
			failOnly(t, 1)
			require.ErrorIs(t, call(m), unix.EIO)
			other := proctest.Must(openDurable(dir))
			for _, handle := range []*box{m, other} {
				require.ErrorIs(t, call(handle), unix.EIO)
				require.ErrorContains(t, call(handle), "close every handle")
			}
			require.NoError(t, errors.Join(m.Close(), other.Close()))

			with(openDurable(dir))(t, func(m *box) {
				require.Equal(t, message(0), proctest.Must(m.TryReceive()))
				require.NoError(t, call(m))
			})
		})
	}
}

func TestModelCloseReportsAFailedSync(t *testing.T) {
	m := proctest.Must(openDurable(t.TempDir()))
	sendRange(t, m, 0, 1)
	failOnly(t, 1)
	require.ErrorIs(t, m.Close(), unix.EIO)
}

func TestModelFailedSyncOfANewObjectOrARecoveryFailsTheOpening(t *testing.T) {
	var syncsToCreate int64
	syncs := failOnly(t, 0)
	with(openDurable(t.TempDir()))(t, func(*box) { syncsToCreate = syncs.Load() })
	require.GreaterOrEqual(t, syncsToCreate, int64(4), "two files, their directory and its name")
	for nth := range syncsToCreate {
		dir := t.TempDir()
		failOnly(t, nth+1)
		require.ErrorIs(t, errorOf(openDurable(dir)), unix.EIO)
		with(openDurable(dir))(t, func(m *box) { sendRange(t, m, 0, 1) })
	}
	for nth := range int64(2) {
		dir, left := t.TempDir(), t.TempDir()
		with(openDurable(dir))(t, func(m *box) {
			sendRange(t, m, 0, 2)
			require.NoError(t, os.CopyFS(filepath.Join(left, "durable"), os.DirFS(filepath.Join(dir, "durable"))))
		})
		failOnly(t, nth+1)
		require.ErrorIs(t, errorOf(openDurable(left)), unix.EIO)
		with(openDurable(left))(t, func(m *box) {
			ids, _ := drain(t, m)
			require.Equal(t, []int{0, 1}, ids)
		})
	}
}

func TestModelBatchAndWaitingSendersShareASync(t *testing.T) {
	const senders = 16
	ctx, dir := proctest.Context(t), t.TempDir()
	with(mailbox.Create[[]byte]("durable", mailbox.Unbounded, mailbox.Dir(dir), mailbox.Durable()))(t, func(m *box) {
		syncs := failOnly(t, 0)
		require.NoError(t, errorOf(m.SendBatch(ctx, make([][]byte, 1000))))
		require.EqualValues(t, 1, syncs.Load())

		// The first sync lasts until all have committed, and until their contexts have ended.
		sending, cancel := context.WithCancel(ctx)
		defer cancel()
		syncs = onSync(t, func(int64) error {
			for proctest.Must(m.Stats()).Sent < 1000+senders && ctx.Err() == nil {
				runtime.Gosched()
			}
			cancel()
			return nil
		})
		results := make(chan error)
		for range senders {
			go func() { results <- m.Send(sending, nil) }()
		}
		for range senders {
			require.NoError(t, <-results)
		}
		require.LessOrEqual(t, syncs.Load(), int64(2))
	})
}
