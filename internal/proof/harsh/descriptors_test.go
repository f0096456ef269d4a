//go:build linux

package harsh_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/wait"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

// limitDescriptors is for a test that runs apart.
func limitDescriptors(t *testing.T) {
	var old unix.Rlimit
	require.NoError(t, unix.Getrlimit(unix.RLIMIT_NOFILE, &old))
	require.NoError(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 64, Max: old.Max}))
	t.Cleanup(func() { require.NoError(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &old)) })
}

// hoard takes all but so many of the descriptors that the limit allows.
func hoard(t *testing.T, spare int) (restore func()) {
	var held []int
	dup := func() (int, error) { return unix.FcntlInt(0, unix.F_DUPFD_CLOEXEC, 0) }
	for fd, err := dup(); err == nil; fd, err = dup() {
		held = append(held, fd)
	}
	release := func(fds []int) {
		for _, fd := range fds {
			require.NoError(t, unix.Close(fd))
		}
	}
	release(held[:spare])
	return func() { release(held[spare:]) }
}

// view maps an object, to see its waiters with no further descriptor.
func view(t *testing.T, dir, name string) *block.Block {
	root := got(names.FindRoot(dir))(t)
	defer root.Close()
	b := got(object.View(root, name))(t)
	t.Cleanup(b.Close)
	return b
}

func TestDescriptorLimitRefusesCreation(t *testing.T) {
	if apart(t) {
		limitDescriptors(t)
		starve(t, t.TempDir(), unix.EMFILE, hoard)
	}
}

func TestDescriptorLimitLeavesOpenMailboxesWorking(t *testing.T) {
	if !apart(t) {
		return
	}
	ctx, dir := proctest.Context(t), t.TempDir()
	startAgent(t, "server", dir, as(nil)).Tell("serve box").Expect("ok")
	remote, own := use(mailbox.TryOpen[string]("box", mailbox.Dir(dir)))(t), use(mailbox.Create[string]("own", 8, mailbox.Dir(dir)))(t)
	limitDescriptors(t)

	restore := hoard(t, 0)
	require.ErrorIs(t, remote.Send(ctx, "first"), unix.EMFILE, "the first use opens the owner's FIFO")
	restore()
	require.Zero(t, got(remote.Stats())(t).Sent)

	defer hoard(t, 0)()
	for i := range 100 {
		require.Equal(t, "server got "+numbered(i), got(mailbox.Call[string](ctx, remote, numbered(i)))(t))
		require.NoError(t, own.Send(ctx, numbered(i)))
		require.Equal(t, numbered(i), got(own.Receive(ctx))(t))
	}
}

var signaller = proctest.NewRole("signaller", func([]string) {
	m, c := proctest.Must(sync.InheritMutex("lock")), proctest.Must(sync.InheritCond("cond"))
	proctest.Hear()
	proctest.Check(errors.Join(m.Lock(context.Background()), c.Signal()))
	proctest.Hear()
	proctest.Check(m.Unlock())
	proctest.Hear()
})

func TestDescriptorLimitStillReturnsTheMutexAfterAWait(t *testing.T) {
	if !apart(t) {
		return
	}
	ctx, dir := proctest.Context(t), t.TempDir()
	m, c := use(sync.OpenMutex("lock", sync.Dir(dir)))(t), use(sync.OpenCond("cond", sync.Dir(dir)))(t)
	child, line, parked := signaller.Start(t, link.Handles{"lock": m, "cond": c}), view(t, dir, "lock"), view(t, dir, "cond")
	limitDescriptors(t)
	defer hoard(t, 0)()

	require.NoError(t, m.Lock(ctx))
	waited := inBackground(1, func(int) error { return c.Wait(ctx, m) })
	proctest.Until(t, "it waits", func() bool {
		holder, _ := wait.GuardState(line, 0)
		return holder == 0 && proctest.Waiters(parked) == 1
	})
	child.Tell("signal")
	proctest.Until(t, "it needs the mutex", func() bool {
		return len(waited) > 0 || proctest.Waiters(parked) == 0 && proctest.Waiters(line) == 1
	})
	child.Tell("unlock")
	require.NoError(t, <-waited)
	require.NoError(t, m.Unlock())
}

func TestScenarioHiddenLimitsWithMisleadingErrors(t *testing.T) {
	if !apart(t) {
		return
	}
	const wanted, descriptorsEach = 2000, 3
	t.Run("long path", func(t *testing.T) {
		var limit unix.Rlimit
		require.NoError(t, unix.Getrlimit(unix.RLIMIT_NOFILE, &limit))
		if made := makeMany(t, wanted); limit.Cur > wanted*descriptorsEach+100 {
			require.Equal(t, wanted, made)
		}
	})
	t.Run("64 descriptors", func(t *testing.T) {
		limitDescriptors(t)
		made := makeMany(t, wanted)
		require.Less(t, made, wanted)
		require.Greater(t, made, 10)
	})
}

// makeMany makes mailboxes under a path of over 300 bytes until it has n or is refused.
func makeMany(t *testing.T, n int) (made int) {
	proctest.NoLeaks(t)
	dir := filepath.Join(t.TempDir(), strings.Repeat("long", 40), strings.Repeat("path", 35))
	var boxes []*mailbox.Mailbox[int]
	for len(boxes) < n {
		m, err := mailbox.Create[int](strconv.Itoa(len(boxes)), 1, mailbox.Dir(dir))
		if err != nil {
			require.ErrorIs(t, err, unix.EMFILE)
			require.ErrorContains(t, err, "too many open files")
			break
		}
		require.NoError(t, m.TrySend(len(boxes)))
		boxes = append(boxes, m)
	}
	for i, m := range boxes {
		require.Equal(t, i, got(m.TryReceive())(t))
		require.NoError(t, m.Close())
	}
	require.Empty(t, got(os.ReadDir(dir))(t))
	return len(boxes)
}

func TestDescriptorLimitLeavesEveryOpenLinkReadable(t *testing.T) {
	if !apart(t) {
		return
	}
	ctx, dir := proctest.Context(t), mailbox.Dir(t.TempDir())
	server := use(mailbox.Register[int]("server", 1, dir))(t)
	var clients []*mailbox.Process[int]
	for i := range 21 { // more than one receive looks at
		clients = append(clients, use(mailbox.Register[int](strconv.Itoa(i), 1, dir))(t))
	}
	for i, client := range clients[:20] {
		require.NoError(t, client.Send(ctx, "server", i))
	}
	receive := func() (int, error) {
		v, _, err := server.Receive(ctx)
		return v, err
	}
	for range 20 {
		got(receive())(t)
	}
	require.NoError(t, clients[20].Send(ctx, "server", 20))
	require.NoError(t, clients[15].Send(ctx, "server", 15))

	limitDescriptors(t)
	restore := hoard(t, 0)
	require.Equal(t, 15, got(receive())(t))
	_, err := receive()
	require.ErrorIs(t, err, unix.EMFILE)
	restore()
}
