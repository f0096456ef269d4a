//go:build linux

package harsh_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

// smallDisk mounts a small file system. It is for a test that runs withOwnTmp.
func smallDisk(t *testing.T) (dir string) {
	dir = t.TempDir()
	require.NoError(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=2m,nr_inodes=64"))
	t.Cleanup(func() { require.NoError(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

func statDisk(t *testing.T, dir string) (st unix.Statfs_t) {
	require.NoError(t, unix.Statfs(dir, &st))
	return st
}

// fill takes all but so many pages of the file system.
func fill(t *testing.T, dir string, pages int) (restore func()) {
	f, st := got(os.CreateTemp(dir, "filler"))(t), statDisk(t, dir)
	require.NoError(t, unix.Fallocate(int(f.Fd()), 0, 0, (int64(st.Bavail)-int64(pages))*int64(os.Getpagesize())))
	require.NoError(t, f.Close())
	return func() { require.NoError(t, os.Remove(f.Name())) }
}

func TestFullDiskRefusesCreation(t *testing.T) {
	if !apart(t, withOwnTmp) {
		return
	}
	t.Run("pages", func(t *testing.T) {
		dir := smallDisk(t)
		starve(t, dir, unix.ENOSPC, func(t *testing.T, pages int) func() { return fill(t, dir, pages) })
	})
	t.Run("inodes", func(t *testing.T) {
		dir := smallDisk(t)
		starve(t, dir, unix.ENOSPC, func(t *testing.T, inodes int) func() {
			fillers := filepath.Join(dir, "fillers")
			require.NoError(t, os.Mkdir(fillers, 0o700))
			for i := range int(statDisk(t, dir).Ffree) - inodes {
				require.NoError(t, os.WriteFile(filepath.Join(fillers, strconv.Itoa(i)), nil, 0o600))
			}
			return func() { require.NoError(t, os.RemoveAll(fillers)) }
		})
	})
}

func TestFullDiskRefusesSendsAndLosesNothing(t *testing.T) {
	if !apart(t, withOwnTmp) {
		return
	}
	for lane, opts := range map[string][]mailbox.Option{"pipe": nil, "shared": {mailbox.SharedMemory()}, "persistent": {mailbox.Persistent()}} {
		for _, size := range []int{100, 4000, 100_000} {
			t.Run(fmt.Sprint(lane, " ", size), func(t *testing.T) {
				dir := smallDisk(t)
				m := use(mailbox.Create[[]byte]("box", mailbox.Unbounded, append(opts, mailbox.Dir(dir))...))(t)
				fill(t, dir, 100)
				first := fillAndDrain(t, m, size)
				require.Positive(t, first)
				require.InEpsilon(t, first, fillAndDrain(t, m, size), 0.35, "draining must give the space back")
			})
		}
	}
}

// fillAndDrain returns how many messages of the size there was space for.
func fillAndDrain(t *testing.T, m *mailbox.Mailbox[[]byte], size int) (sent int) {
	ctx := proctest.Context(t)
	message := func(i int) []byte { return bytes.Repeat(fmt.Appendf(nil, "%10d", i), size/10) }
	var err error
	for err == nil {
		var n int
		n, err = m.SendBatch(ctx, [][]byte{message(sent), message(sent + 1), message(sent + 2)})
		sent += n
	}
	require.ErrorIs(t, err, unix.ENOSPC)
	for err = m.Send(ctx, message(sent)); err == nil; err = m.Send(ctx, message(sent)) {
		sent++
	}
	require.ErrorIs(t, err, unix.ENOSPC)
	for range 30 { // enough to fill the pipe with what was refused
		require.ErrorIs(t, m.TrySend(message(-1)), unix.ENOSPC)
	}
	require.Equal(t, sent, got(m.Stats())(t).Len)

	require.NoError(t, got(m.Accept(ctx))(t).Requeue())
	for i := range sent {
		require.Equal(t, message(i), got(m.TryReceive())(t))
	}
	_, err = m.TryReceive()
	require.ErrorIs(t, err, mailbox.ErrEmpty)
	return sent
}

func TestFullDiskFailsAReplyOnBothSides(t *testing.T) {
	if !apart(t, withOwnTmp) {
		return
	}
	ctx, dir, reply := proctest.Context(t), smallDisk(t), bytes.Repeat([]byte("reply"), 40_000)
	m := use(mailbox.Create[string]("box", 1, mailbox.Dir(dir)))(t)
	exchange := func() (replyErr, callErr error) {
		called := inBackground(1, func(int) error {
			answer, err := mailbox.Call[[]byte](ctx, m, "request")
			if err == nil && !bytes.Equal(reply, answer) {
				return errors.New("the reply was damaged")
			}
			return err
		})
		return got(m.Accept(ctx))(t).Reply(reply), <-called
	}
	for _, pages := range []int{0, 20} { // space for none of it, and for a part
		restore := fill(t, dir, pages)
		replyErr, callErr := exchange()
		require.ErrorIs(t, replyErr, unix.ENOSPC)
		require.ErrorIs(t, callErr, unix.ENOSPC)
		require.ErrorIs(t, callErr, mailbox.ErrNoReply)
		restore()
	}
	require.NoError(t, errors.Join(exchange()))
}

func TestFullDiskRollsAMonitorBack(t *testing.T) {
	if !apart(t, withOwnTmp) {
		return
	}
	ctx, dir, large := proctest.Context(t), smallDisk(t), string(bytes.Repeat([]byte("x"), 100_000))
	m := use(sync.OpenMonitor("state", "old", sync.Dir(dir)))(t)
	seen := make(chan string, 1)
	waited := inBackground(1, func(int) error {
		return m.Do(ctx, func(s *sync.Section[string]) error {
			err := s.Wait("changed")
			seen <- *s.State
			return err
		})
	})
	proctest.AwaitWaiters(t, dir, "state", 1)
	change := func(s *sync.Section[string]) error {
		require.Equal(t, "old", *s.State)
		*s.State = large
		return s.Signal("changed")
	}
	for _, pages := range []int{10, 0} {
		restore := fill(t, dir, pages)
		require.ErrorIs(t, m.Do(ctx, change), unix.ENOSPC)
		require.NoError(t, closed(sync.OpenMonitor("state", "", sync.Dir(dir))))
		restore()
	}
	require.NoError(t, m.Do(ctx, change))
	require.NoError(t, <-waited)
	require.Equal(t, large, <-seen, "a signal that did not commit woke the waiter")
}

func TestFullDiskLeavesALockWorking(t *testing.T) {
	if !apart(t, withOwnTmp) {
		return
	}
	room := 64 // for waiters, in the page that an object is made with
	if sys.Portable {
		room = 128 // its first file is rounded up, by enough for a second page of waiters
	}
	ctx, dir := proctest.Context(t), smallDisk(t)
	m := use(sync.OpenMutex("lock", sync.Dir(dir)))(t)
	e := use(sync.OpenEvent("event", sync.Dir(dir)))(t)
	fill(t, dir, 0)

	require.NoError(t, m.Lock(ctx))
	passed := inBackground(2*room, func(int) error { return pass(ctx, m) }) // which have one record between them
	proctest.AwaitWaiters(t, dir, "lock", 2*room)
	require.NoError(t, m.Unlock())
	requireAll(t, 2*room, passed)

	passed = inBackground(room, func(int) error { return e.Wait(ctx) })
	proctest.AwaitWaiters(t, dir, "event", room)
	require.ErrorIs(t, e.Wait(ctx), unix.ENOSPC)
	require.NoError(t, e.Set())
	requireAll(t, room, passed)
	require.NoError(t, sync.Remove("lock", sync.Dir(dir)))
}

func pass(ctx context.Context, m *sync.Mutex) error {
	if err := m.Lock(ctx); err != nil {
		return err
	}
	return m.Unlock()
}
