//go:build linux

package harsh_test

import (
	"context"
	"encoding/binary"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
	"github.com/pipepost/pipepost/sync/pipelock"
)

// numbered returns message i, which most often suits the pipe lane.
func numbered(i int) string {
	return strconv.Itoa(i) + strings.Repeat(".", [...]int{0, 1, 10, 100, 1000, 2100, 4000, 9000}[i%8])
}

// A tally is a number in a file, which loses counts unless its users take turns.
type tally struct{ *os.File }

func newTally(t *testing.T) tally {
	f := use(os.Create(filepath.Join(t.TempDir(), "tally")))(t)
	require.NoError(t, f.Truncate(8))
	return tally{f}
}

func openTally(path string) tally { return tally{proctest.Must(os.OpenFile(path, os.O_RDWR, 0))} }

func (c tally) read() int {
	var raw [8]byte
	proctest.Must(c.ReadAt(raw[:], 0))
	return int(binary.BigEndian.Uint64(raw[:]))
}

func (c tally) raise() {
	proctest.Must(c.WriteAt(binary.BigEndian.AppendUint64(nil, uint64(c.read()+1)), 0))
}

// locks are what both sides of a workout contend for.
type locks struct {
	mutex     *sync.Mutex
	semaphore *sync.Semaphore
	plain     *pipelock.Mutex
	tally     tally
}

func (l locks) cycle(ctx context.Context) error {
	err := errors.Join(l.semaphore.Acquire(ctx, 2), l.mutex.Lock(ctx))
	l.tally.raise()
	return errors.Join(err, l.mutex.Unlock(), l.semaphore.Release(2), l.plain.Lock(ctx), l.plain.Unlock())
}

var partner = proctest.NewRole("partner", func(args []string) {
	ctx, rounds := context.Background(), proctest.Must(strconv.Atoi(args[0]))
	m, stream := proctest.Must(mailbox.Inherit[string]("box")), proctest.Must(link.Inherit("link"))
	l := locks{
		proctest.Must(sync.InheritMutex("mutex")), proctest.Must(sync.InheritSemaphore("semaphore")),
		proctest.Must(pipelock.InheritMutex("plain")), openTally(args[1]),
	}
	proctest.Say("ready")
	proctest.Hear()
	for i := range rounds {
		proctest.Check(errors.Join(l.cycle(ctx), m.Send(ctx, numbered(i)), stream.Send(ctx, numbered(i))))
	}
	proctest.Say(proctest.Must(mailbox.Call[string](ctx, m, "last")))
	proctest.Check(l.mutex.Lock(ctx))
	proctest.Say("locked")
	proctest.Hear()
})

// workout exchanges messages with a child at each capacity, while both contend for
// locks, and then kills it. Once all is open, and before any use, it calls prepare.
func workout(t *testing.T, rounds int, prepare func(*testing.T)) {
	for _, capacity := range []int{mailbox.Rendezvous, 5, mailbox.Unbounded} {
		t.Run("capacity "+strconv.Itoa(capacity), func(t *testing.T) { workoutAt(t, capacity, rounds, prepare) })
	}
}

func workoutAt(t *testing.T, capacity, rounds int, prepare func(*testing.T)) {
	ctx, dir := proctest.Context(t), t.TempDir()
	m := use(mailbox.Create[string]("box", capacity, mailbox.Dir(dir)))(t)
	l := locks{
		use(sync.OpenMutex("mutex", sync.Dir(dir)))(t), use(sync.OpenSemaphore("semaphore", 3, sync.Dir(dir)))(t),
		use(pipelock.OpenMutex("", pipelock.Plain))(t), newTally(t),
	}
	ours, theirs, err := link.Pipe()
	stream := use(ours, err)(t)
	handles := link.Handles{"box": m.AsSender(), "link": theirs, "mutex": l.mutex, "semaphore": l.semaphore, "plain": l.plain}
	cmd := partner.Command(strconv.Itoa(rounds), l.tally.Name())
	cmd.Path = "/proc/self/exe" // since another user cannot reach the test's directory
	child := proctest.Launch(t, cmd, handles).Expect("ready")
	prepare(t)

	room := capacity
	if capacity == mailbox.Unbounded {
		room = 1000
	}
	for i := range room {
		require.NoError(t, m.TrySend(numbered(i)))
	}
	if capacity != mailbox.Unbounded {
		require.ErrorIs(t, m.TrySend(""), mailbox.ErrFull)
	}
	for i := range room {
		require.Equal(t, numbered(i), got(m.TryReceive())(t))
	}

	child.Tell("go")
	for i := range rounds {
		var streamed string
		require.NoError(t, l.cycle(ctx))
		require.Equal(t, numbered(i), got(m.Receive(ctx))(t))
		require.NoError(t, stream.Receive(ctx, &streamed))
		require.Equal(t, numbered(i), streamed)
	}
	require.NoError(t, got(m.Accept(ctx))(t).Reply("answered"))
	child.Expect("answered").Expect("locked")
	require.Equal(t, 2*rounds, l.tally.read())
	require.Equal(t, 3, got(l.semaphore.Value())(t))
	require.Equal(t, !sys.Portable, got(m.Stats())(t).ViaPipe > 0)

	locked := inBackground(1, func(int) error { return l.mutex.Lock(ctx) })
	proctest.AwaitWaiters(t, dir, "mutex", 1)
	child.Kill()
	require.NoError(t, <-locked)
	require.True(t, l.mutex.Abandoned())
}

// onOneCPU binds the thread that is about to start the process. It stays locked, so
// it ends with the test.
func onOneCPU(t *testing.T, _ *exec.Cmd) {
	runtime.LockOSThread()
	var allowed, one unix.CPUSet
	require.NoError(t, unix.SchedGetaffinity(0, &allowed))
	for cpu := 0; one.Count() == 0; cpu++ {
		if allowed.IsSet(cpu) {
			one.Set(cpu)
		}
	}
	require.NoError(t, unix.SchedSetaffinity(0, &one))
}

func TestOneCPU(t *testing.T) {
	if apart(t, onOneCPU) {
		workout(t, 300, func(t *testing.T) { require.Equal(t, 1, runtime.NumCPU()) })
	}
}

func TestUserWhoIsNotRoot(t *testing.T) {
	if os.Geteuid() != 0 || apart(t, asUser(0)) {
		workout(t, 300, func(t *testing.T) { require.NotZero(t, os.Geteuid()) })
	}
}

// The kernel counts the pages of pipes for each user, so this one has a user of its own.
func TestScenarioAnAlmostEmptyPipeBlocksWriters(t *testing.T) {
	proctest.SkipIfPortable(t, "only Linux limits the pipes of one user")
	if !apart(t, asUser(1)) {
		return
	}
	t.Run("made past the limit", func(t *testing.T) {
		spendPipeAllowance(t)
		// With two tokens the pipe is never empty, so its page is never handed back early.
		tokens := use(pipelock.OpenSemaphore("", 2))(t)
		for range 20_000 {
			require.NoError(t, errors.Join(tokens.Wait(t.Context()), tokens.Post()))
		}
		workout(t, 300, func(*testing.T) {})
	})
	t.Run("shrunk to a page", func(t *testing.T) {
		workout(t, 20_000/3+1, func(t *testing.T) {
			shrunk := shrinkPipes(t)
			spendPipeAllowance(t)
			for _, fd := range shrunk {
				require.ErrorIs(t, sizePipe(fd, 16*os.Getpagesize()), unix.EPERM)
			}
		})
	})
}

func sizePipe(fd, size int) error {
	_, err := unix.FcntlInt(uintptr(fd), unix.F_SETPIPE_SZ, size)
	return err
}

// shrinkPipes shrinks every pipe of this process's user, and so none that it inherited.
func shrinkPipes(t *testing.T) (shrunk []int) {
	for _, name := range entries(t, "/proc/self/fd") {
		var st unix.Stat_t
		fd := got(strconv.Atoi(name))(t)
		if unix.Fstat(fd, &st) == nil && st.Mode&unix.S_IFMT == unix.S_IFIFO && int(st.Uid) == os.Geteuid() {
			require.NoError(t, sizePipe(fd, os.Getpagesize()))
			shrunk = append(shrunk, fd)
		}
	}
	require.NotEmpty(t, shrunk)
	return shrunk
}

// spendPipeAllowance holds pipes until the kernel gives this user only small ones.
// They are empty, so they take little memory.
func spendPipeAllowance(t *testing.T) {
	for range 900 {
		var ends [2]int
		require.NoError(t, unix.Pipe2(ends[:], unix.O_CLOEXEC))
		require.NoError(t, unix.Close(ends[1]))
		t.Cleanup(func() { _ = unix.Close(ends[0]) })
		if got(unix.FcntlInt(uintptr(ends[0]), unix.F_GETPIPE_SZ, 0))(t) < 16*os.Getpagesize() {
			return
		}
		_ = sizePipe(ends[0], 1<<20) // refused near the limit
	}
	t.Skip("needs a limit on the pipes of one user, and this system's is high or off")
}
