package sync_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

type openFunc func(name string, opts ...sync.Option) (object, error)

func asObject[T object](open func(string, ...sync.Option) (T, error)) openFunc {
	return func(name string, opts ...sync.Option) (object, error) { return open(name, opts...) }
}

var openers = map[string]openFunc{
	"mutex":     asObject(sync.OpenMutex),
	"rwmutex":   asObject(sync.OpenRWMutex),
	"semaphore": asObject(given(sync.OpenSemaphore, 1)),
	"cond":      asObject(sync.OpenCond),
	"monitor":   asObject(given(sync.OpenMonitor[int], 1)),
	"barrier":   asObject(given(sync.OpenBarrier, 1)),
	"event":     asObject(sync.OpenEvent),
}

func entries(t testing.TB, dir string) []string {
	found, err := fs.Glob(os.DirFS(dir), "*")
	require.NoError(t, err)
	return found
}

func TestNameOfAnotherKindIsRefused(t *testing.T) {
	proctest.NoLeaks(t)
	dir := t.TempDir()
	for is, open := range openers {
		o := use(open(is, sync.Dir(dir)))(t)
		for as, open := range openers {
			if as != is {
				err := errOf(open(is, sync.Dir(dir)))
				require.ErrorIs(t, err, sync.ErrMismatch)
				require.ErrorContains(t, err, "it is a "+is)
			}
		}
		require.Equal(t, sync.BlockOf(o).ID, sync.BlockOf(use(open(is, sync.Dir(dir)))(t)).ID)
	}
	use(link.Listen("listener", link.Dir(dir)))(t)
	use(mailbox.Create[int]("mailbox", 1, mailbox.Dir(dir)))(t)
	require.NoError(t, os.WriteFile(filepath.Join(dir, "file"), nil, 0o600))
	for _, name := range []string{"listener", "mailbox", "file"} {
		require.ErrorIs(t, errOf(sync.OpenMutex(name, sync.Dir(dir))), sync.ErrMismatch)
		require.ErrorIs(t, sync.Remove(name, sync.Dir(dir)), sync.ErrMismatch)
		require.Contains(t, entries(t, dir), name)
	}
}

func TestOtherSettingsAreRefused(t *testing.T) {
	dir := sync.Dir(t.TempDir())
	use(sync.OpenBarrier("b", 2, dir))(t)
	require.ErrorIs(t, errOf(sync.OpenBarrier("b", 3, dir)), sync.ErrMismatch)
	use(sync.OpenMonitor("m", 0, dir, sync.Hoare()))(t)
	require.ErrorIs(t, errOf(sync.OpenMonitor("m", 0, dir)), sync.ErrMismatch)
	require.ErrorIs(t, errOf(sync.OpenMonitor("m", 0, dir, sync.Hansen())), sync.ErrMismatch)
	use(sync.OpenSemaphore("s", 1, dir, sync.Ceiling(1)))(t)
	require.ErrorIs(t, errOf(sync.OpenSemaphore("s", 1, dir, sync.Ceiling(2))), sync.ErrMismatch)
	require.ErrorIs(t, use(sync.OpenSemaphore("s", 0, dir))(t).Post(), fs.ErrInvalid, "the stored ceiling holds")
}

func TestBadArgumentsMakeNothing(t *testing.T) {
	proctest.NoLeaks(t)
	path := t.TempDir()
	dir := sync.Dir(path)
	for what, err := range map[string]error{
		"negative count":     errOf(sync.OpenSemaphore("x", -1, dir)),
		"over the ceiling":   errOf(sync.OpenSemaphore("x", 2, dir, sync.Ceiling(1))),
		"ceiling of zero":    errOf(sync.OpenSemaphore("x", 0, dir, sync.Ceiling(0))),
		"negative ceiling":   errOf(sync.OpenSemaphore("x", 0, dir, sync.Ceiling(-1))),
		"zero parties":       errOf(sync.OpenBarrier("x", 0, dir)),
		"negative parties":   errOf(sync.OpenBarrier("x", -1, dir)),
		"too many parties":   errOf(sync.OpenBarrier("x", 1<<16+1, dir)),
		"two modes":          errOf(sync.OpenMutex("x", dir, sync.Recursive(), sync.ErrorChecking())),
		"two disciplines":    errOf(sync.OpenMonitor("x", 0, dir, sync.Hoare(), sync.Hansen())),
		"recursive event":    errOf(sync.OpenEvent("x", dir, sync.Recursive())),
		"mutex with ceiling": errOf(sync.OpenMutex("x", dir, sync.Ceiling(1))),
		"Hoare cond":         errOf(sync.OpenCond("x", dir, sync.Hoare())),
		"read-only":          errOf(sync.OpenMutex("x", dir, sync.Perm(0o400))),
		"path as name":       errOf(sync.OpenMutex("a/x", dir)),
		"hidden name":        errOf(sync.OpenMutex(".x", dir)),
		"remove no name":     sync.Remove("", dir),
	} {
		assert.ErrorIs(t, err, fs.ErrInvalid, what)
	}
	require.Empty(t, entries(t, path))
}

func TestErrorsNameTheOperationAndTheObject(t *testing.T) {
	m := use(sync.OpenMutex("accounts", sync.Dir(t.TempDir())))(t)
	require.ErrorContains(t, m.Unlock(), `unlock "accounts"`)
}

func TestSentinelsAreSharedWithMailbox(t *testing.T) {
	require.Same(t, mailbox.ErrGone, sync.ErrGone)
	require.Same(t, mailbox.ErrMismatch, sync.ErrMismatch)
	require.Same(t, mailbox.ErrCorrupt, sync.ErrCorrupt)
	require.Same(t, mailbox.ErrVersion, sync.ErrVersion)
}

func TestUnnamedObjectsAreDistinctAndLeaveNoFile(t *testing.T) {
	dir := t.TempDir()
	a, b := use(sync.OpenMutex("", sync.Dir(dir)))(t), use(sync.OpenMutex("", sync.Dir(dir)))(t)
	is(t, true)(a.TryLock())
	is(t, true)(b.TryLock())
	require.NoError(t, errors.Join(a.Close(), b.Close()))
	require.Empty(t, entries(t, dir))
}

// Each method is called with the simplest arguments that are valid.
func TestEveryCallOnAClosedHandleSaysSo(t *testing.T) {
	dir := sync.Dir(t.TempDir())
	m := use(sync.OpenMutex("", dir))(t)
	require.NoError(t, m.Lock(t.Context()))
	arguments := []any{t.Context(), 1, m, func(*sync.Section[int]) error { return nil }}
	for kind, open := range openers {
		o := use(open(kind, dir))(t)
		require.NoError(t, o.Close())
		for method, call := range reflect.ValueOf(o).Methods() {
			var in []reflect.Value
			for want := range call.Type().Ins() {
				i := slices.IndexFunc(arguments, func(a any) bool { return reflect.TypeOf(a).AssignableTo(want) })
				in = append(in, reflect.ValueOf(arguments[i]))
			}
			if out := call.Call(in); !slices.Contains([]string{"Close", "Abandoned", "Locker"}, method.Name) {
				err, _ := out[len(out)-1].Interface().(error)
				assert.ErrorIs(t, err, fs.ErrClosed, "%s.%s", kind, method.Name)
			}
		}
		require.ErrorIs(t, link.Start(link.Self(), link.Handles{"o": o}), fs.ErrClosed)
	}
	require.NoError(t, m.Unlock())
}

func TestRemoveRefusesWhatIsInUse(t *testing.T) {
	forEach(t, 0, []cast{unrelated}, func(t *testing.T, s *stage) {
		remove := func() error { return sync.Remove("main", sync.Dir(s.dir)) }
		user := s.actor()
		if s.has(held) {
			keeping(user)
		} else {
			s.queue(user)
		}
		require.ErrorIs(t, remove(), sync.ErrBusy)
		user.Kill()
		require.NoError(t, remove())
		require.ErrorIs(t, remove(), fs.ErrNotExist)

		fresh := use(s.open(s.dir, named), nil)(t)
		require.NotEqual(t, sync.BlockOf(s.main()).ID, sync.BlockOf(fresh.main()).ID)
		require.ErrorIs(t, s.pass(proctest.Context(t), func() { t.Error("got in") }), sync.ErrGone)
	})
}
