//go:build linux

package cuts

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

// The first release synced nothing, so a cut could leave its files with no contents.
func TestObjectWithNoStateCountsAsMissing(t *testing.T) {
	for _, size := range []int{0, 4096, 20480} {
		dir := t.TempDir()
		for _, file := range []string{"lock/control", "persistent/control", "persistent/data"} {
			require.NoError(t, os.MkdirAll(filepath.Join(dir, filepath.Dir(file)), 0o700))
			require.NoError(t, os.WriteFile(filepath.Join(dir, file), make([]byte, size), 0o600))
		}
		require.ErrorIs(t, errorOf(mailbox.TryOpen[[]byte]("persistent", mailbox.Dir(dir))), fs.ErrNotExist)
		require.NoError(t, lockOnce(t.Context(), dir))
		with(openPersistent(dir))(t, func(m *mailbox.Mailbox[[]byte]) { sendRange(t, m, 0, 1) })
	}
}

func TestMailboxThatCannotBeRebuiltIsKeptAndSaysWhatToDo(t *testing.T) {
	dir := t.TempDir()
	with(openPersistent(dir))(t, func(m *mailbox.Mailbox[[]byte]) { sendRange(t, m, 0, 3) })
	proctest.Overwrite(t, filepath.Join(dir, "persistent", "control"), 0, make([]byte, 20480))
	err := errorOf(openPersistent(dir))
	require.ErrorIs(t, err, mailbox.ErrCorrupt)
	require.ErrorContains(t, err, "pipepost rm")
	require.FileExists(t, filepath.Join(dir, "persistent", "data"))
	require.NoError(t, mailbox.Remove("persistent", mailbox.Dir(dir)))
}

var lockerRole = proctest.NewRole("locker", func(args []string) { proctest.Say(lockOnce(context.Background(), args[0])) })

func TestLockOfAnotherUserNamesItsOwnerAndTheCure(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("needs root, to become a test user")
	}
	dir, user := t.TempDir(), 1_000_000_000+os.Getpid()
	require.NoError(t, errors.Join(os.Chmod(filepath.Dir(dir), 0o755), os.Chown(dir, user, user), lockOnce(t.Context(), dir)))
	cmd := lockerRole.Command(dir)
	cmd.Path, cmd.SysProcAttr = "/proc/self/exe", &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(user), Gid: uint32(user)}}
	require.Regexp(t, `permission denied; it belongs to .*root.*have that user remove it`, proctest.Launch(t, cmd, nil).Line())
}

var storedKinds = map[string][]mailbox.Option{
	"persistent":   {mailbox.Persistent()},
	"durable":      {mailbox.Durable()},
	"by reference": {mailbox.Persistent(), mailbox.ByReference()},
}

// These are the commands of docs/durability.md.
func TestBackupOfAClosedMailboxIsWhole(t *testing.T) {
	for name, opts := range storedKinds {
		dir, restored, archive := t.TempDir(), t.TempDir(), filepath.Join(t.TempDir(), "backup.tar")
		var sent []int
		with(mailbox.Create[[]byte](name, mailbox.Unbounded, append(opts, mailbox.Dir(dir))...))(t, func(m *mailbox.Mailbox[[]byte]) {
			sent = sendRange(t, m, 0, 100)[1:]
			proctest.Must(m.TryReceive())
			proctest.Must(m.TryAccept())
		})
		require.NoError(t, proctest.Run("tar", "-C", dir, "-cSf", archive, name))
		require.NoError(t, proctest.Run("tar", "-C", restored, "-xpf", archive))
		with(mailbox.TryOpen[[]byte](name, mailbox.Dir(restored)))(t, func(m *mailbox.Mailbox[[]byte]) {
			later := sendRange(t, m, 100, 110)
			ids, losses := drain(t, m)
			require.Equal(t, append(sent, later...), ids)
			require.Zero(t, losses)
		})
	}
}

func TestCallFromBeforeACutIsNotTakenForALaterOne(t *testing.T) {
	dir := t.TempDir()
	call := func(nth int) *proctest.Child {
		caller := callerRole.Start(t, nil, dir, strconv.Itoa(nth))
		with(openPersistent(dir))(t, func(m *mailbox.Mailbox[[]byte]) {
			proctest.Until(t, "the call is queued", func() bool { return proctest.Must(m.Stats()).Sent == uint64(nth) })
		})
		return caller
	}
	call(1).Kill()
	const tableOfCalls = 4 * 4096
	proctest.Overwrite(t, filepath.Join(dir, "persistent", "control"), tableOfCalls, make([]byte, 512))
	call(2)
	with(openPersistent(dir))(t, func(m *mailbox.Mailbox[[]byte]) {
		require.Equal(t, 2, proctest.Must(idOf(proctest.Must(m.Accept(proctest.Context(t))).Value)))
	})
}

var callerRole = proctest.NewRole("caller", func(args []string) {
	proctest.Say(mailbox.Call[int](context.Background(), proctest.Must(openPersistent(args[0])), message(proctest.Must(strconv.Atoi(args[1])))))
})

// A killed sender leaves an entry beyond the tail. The next send overwrites it with a longer one,
// and a cut keeps that send's commit but not its bytes.
func TestEntryOfAKilledSenderHidesNoLaterMessage(t *testing.T) {
	short, long := t.TempDir(), t.TempDir()
	file := func(dir, name string) string { return filepath.Join(dir, "persistent", name) }
	send := func(dir string, m []byte) {
		with(openPersistent(dir))(t, func(box *mailbox.Mailbox[[]byte]) { require.NoError(t, box.TrySend(m)) })
	}
	with(openPersistent(short))(t, func(*mailbox.Mailbox[[]byte]) {})
	require.NoError(t, os.CopyFS(file(long, ""), os.DirFS(file(short, ""))))
	send(short, message(0))
	send(long, make([]byte, len(message(0))+100))
	require.NoError(t, os.Rename(file(short, "data"), file(long, "data")))

	with(openPersistent(long))(t, func(m *mailbox.Mailbox[[]byte]) { sendRange(t, m, 1, 4) })

	// A copy has forgotten where the first cut was, so its reader must search, and reports a loss.
	copied := t.TempDir()
	require.NoError(t, os.CopyFS(file(copied, ""), os.DirFS(file(long, ""))))
	for dir, wantLosses := range map[string]int{long: 0, copied: 1} {
		with(openPersistent(dir))(t, func(m *mailbox.Mailbox[[]byte]) {
			ids, losses := drain(t, m)
			require.Equal(t, []int{0, 1, 2, 3}, ids)
			require.Equal(t, wantLosses, losses)
		})
	}
}
