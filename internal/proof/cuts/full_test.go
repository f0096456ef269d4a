// The portable back end cannot give space to a hole in a copy.
//go:build linux && !portable

package cuts

import (
	"errors"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

// A SIGBUS would end the test's process.
func TestFullDiskGivesAnErrorOrSuccess(t *testing.T) {
	onEach(t, append(fileSystems, "tmpfs"), func(t *testing.T, d *proctest.Disk) {
		original, sent := filepath.Join(d.Dir, "original"), map[string][]int{}
		for name, opts := range storedKinds {
			with(mailbox.Create[[]byte](name, mailbox.Unbounded, append(opts, mailbox.Dir(original))...))(t, func(m *mailbox.Mailbox[[]byte]) {
				sendRange(t, m, 0, 20)
				drain(t, m)
				sent[name] = sendRange(t, m, 20, 30)
			})
		}
		require.NoError(t, useLocks(t, original))
		// The copy with shared blocks is of another copy, since it changes its source too.
		holes, source, shared := filepath.Join(d.Dir, "holes"), filepath.Join(d.Dir, "source"), filepath.Join(d.Dir, "shared")
		require.NoError(t, errors.Join(
			proctest.Run("cp", "-a", "--reflink=never", "--sparse=always", original, holes),
			proctest.Run("cp", "-a", "--reflink=never", "--sparse=never", original, source),
			proctest.Run("cp", "-a", "--reflink=auto", source, shared)))

		for _, dir := range []string{original, holes, shared} {
			free, arrived, owed := d.Fill(), map[string][]int{}, map[string][]int{}
			refused(t, useLocks(t, dir))
			for name := range storedKinds {
				more, taken := useMailbox(t, dir, name)
				owed[name], arrived[name] = append(sent[name][:10:10], more...), taken
			}
			free()
			require.NoError(t, useLocks(t, dir))
			for name := range storedKinds {
				with(mailbox.TryOpen[[]byte](name, mailbox.Dir(dir)))(t, func(m *mailbox.Mailbox[[]byte]) {
					later := sendRange(t, m, 5000, 5020)
					ids, losses := drain(t, m)
					require.Zero(t, losses)
					require.Equal(t, append(owed[name], later...), append(arrived[name], ids...), "%s in %s", name, dir)
				})
			}
		}
	})
}

// refused reports whether there is an error, which must say that the disk is full.
func refused(t *testing.T, err error) bool {
	t.Helper()
	if err != nil {
		require.ErrorIs(t, err, unix.ENOSPC)
	}
	return err != nil
}

func useLocks(t *testing.T, dir string) error {
	m, err := sync.OpenMonitor("monitor", 0, sync.Dir(dir))
	if err == nil {
		err = errors.Join(m.Do(t.Context(), func(s *sync.Section[int]) error { *s.State++; return nil }), m.Close())
	}
	return errors.Join(err, lockOnce(t.Context(), dir))
}

// useMailbox sends until the disk refuses, and then takes what it can.
func useMailbox(t *testing.T, dir, name string) (sent, taken []int) {
	m, err := mailbox.TryOpen[[]byte](name, mailbox.Dir(dir))
	if refused(t, err) {
		return nil, nil
	}
	defer m.Close()
	for id := 100; ; id++ {
		require.Less(t, id, 5000, "the disk is not full")
		v := message(id)
		if refused(t, m.SendInPlace(t.Context(), len(v), func(p []byte) error { copy(p, v); return nil })) {
			break
		}
		sent = append(sent, id)
	}
	for range 5 {
		d, err := m.TryAccept()
		if refused(t, err) {
			break
		}
		taken = append(taken, proctest.Must(idOf(d.Value)))
		require.NoError(t, d.Ack())
	}
	return sent, taken
}
