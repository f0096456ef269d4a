package sync_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/sync"
)

type ledger struct {
	Owner    string
	Balances map[string]int64
	Notes    []string
	Seal     []byte
}

var storedLedger = ledger{"Zoë", map[string]int64{"cash": -5, "stock": 1 << 40}, []string{"opened", "audited"}, []byte{0, 0xff}}

// storeObjects leaves objects as their users might, some of them dead.
func storeObjects(t *testing.T, path string) {
	dir := sync.Dir(path)
	m := use(sync.OpenMonitor("ledger", ledger{}, dir, sync.Hoare()))(t)
	require.NoError(t, m.Do(t.Context(), func(s *sync.Section[ledger]) error { *s.State = storedLedger; return nil }))
	s := use(sync.OpenSemaphore("permits", 4, dir, sync.Ceiling(5)))(t)
	require.NoError(t, s.Wait(t.Context()))
	require.NoError(t, errors.Join(m.Close(), s.Close(), use(sync.OpenMutex("free", dir))(t).Close()))
	permitHolder.Start(t, nil, path, "acquire").Expect("has one").Kill()
	actorRole.Start(t, nil, "mutex", path, named).Tell("keep").Expect("in").Kill()
}

// To write the archive anew: go test ./sync -run TestFormat1 -write-fixtures
func format1(t *testing.T) (dir string) {
	return proctest.Fixture(t, "testdata/format1.zip", func(dir string) { storeObjects(t, dir) })
}

func readStored(t *testing.T, path string) {
	dir := sync.Dir(path)
	require.Equal(t, storedLedger, stateOf(t, use(sync.OpenMonitor("ledger", ledger{}, dir, sync.Hoare()))(t)))

	s := use(sync.OpenSemaphore("permits", 0, dir, sync.Ceiling(5)))(t)
	is(t, 3)(s.Value())
	is(t, true)(s.TryAcquire(3))

	for name, abandoned := range map[string]bool{"free": false, "main": true} {
		require.DirExists(t, filepath.Join(path, name))
		m := use(sync.OpenMutex(name, dir))(t)
		is(t, true)(m.TryLock())
		require.Equal(t, abandoned, m.Abandoned(), name)
	}
}

func TestFormat1IsReadWhole(t *testing.T) { readStored(t, format1(t)) }

func TestObjectsOutliveEveryProcess(t *testing.T) {
	dir := t.TempDir()
	storeObjects(t, dir)
	readStored(t, dir)
}

func TestNewerFormatIsRefusedAndLeftAlone(t *testing.T) {
	dir := t.TempDir()
	for kind, open := range openers {
		require.NoError(t, use(open(kind, sync.Dir(dir)))(t).Close())
		proctest.MakeNewer(t, dir, kind)
		before := proctest.Must(os.ReadFile(filepath.Join(dir, kind, names.ControlFile)))
		require.ErrorIs(t, errOf(open(kind, sync.Dir(dir))), sync.ErrVersion)
		require.ErrorIs(t, sync.Remove(kind, sync.Dir(dir)), sync.ErrVersion)
		is(t, before)(os.ReadFile(filepath.Join(dir, kind, names.ControlFile)))
	}
}

// readLedger reads the stored monitor through a new handle.
func readLedger(ctx context.Context, dir string) (state ledger, err error) {
	m, err := sync.OpenMonitor("ledger", ledger{}, sync.Dir(dir), sync.Hoare())
	if err != nil {
		return state, err
	}
	defer m.Close()
	return state, m.Do(ctx, func(s *sync.Section[ledger]) error {
		state = *s.State
		return errGiveUp // so that nothing is written
	})
}

func TestDamagedMonitorNeverGivesWrongState(t *testing.T) {
	proctest.NoLeaks(t)
	dir, ctx := format1(t), proctest.Context(t)
	use(sync.OpenEvent("", sync.Dir(dir)))(t) // keeps the directory open, for speed
	for _, file := range []string{names.DataFile, names.ControlFile} {
		path := filepath.Join(dir, "ledger", file)
		whole, detected := proctest.Must(os.ReadFile(path)), 0
		check := func(what string, damaged []byte) {
			proctest.Overwrite(t, path, 0, damaged)
			require.NoError(t, os.Truncate(path, int64(len(damaged))))
			if state, err := readLedger(ctx, dir); errors.Is(err, errGiveUp) {
				require.Equal(t, storedLedger, state, "%s %s", file, what)
			} else if detected++; !errors.Is(err, sync.ErrVersion) {
				require.ErrorIs(t, err, sync.ErrCorrupt, "%s %s", file, what)
			}
		}
		for at := range min(len(whole), 4096) {
			// Most of a control block is padding, which is only sampled.
			if word := whole[at&^7 : min(at|7+1, len(whole))]; slices.Max(word) > 0 || at%32 == 0 {
				damaged := bytes.Clone(whole)
				damaged[at] ^= 1 << (at % 3)
				check(fmt.Sprint("with a bit flipped at ", at), damaged)
			}
		}
		for _, size := range []int{0, 7, 20, len(whole) / 2, len(whole) - 1} {
			check(fmt.Sprint("cut to ", size), whole[:size])
		}
		check("zeroed", make([]byte, len(whole)))
		require.Greater(t, detected, len(storedLedger.Owner), file)
		require.NoError(t, os.WriteFile(path, whole, 0o600))
	}
}

func TestDamageUnderAnOpenMonitorIsReportedAndCanBeRemoved(t *testing.T) {
	dir := t.TempDir()
	m := use(sync.OpenMonitor("m", "some state", sync.Dir(dir)))(t)
	data := filepath.Join(dir, "m", names.DataFile)
	proctest.Overwrite(t, data, int64(bytes.Index(proctest.Must(os.ReadFile(data)), []byte("some"))), []byte("same"))
	for range 2 {
		require.ErrorIs(t, m.Do(proctest.Context(t), func(*sync.Section[string]) error { return errGiveUp }), sync.ErrCorrupt)
	}
	require.ErrorIs(t, errOf(sync.OpenMonitor("m", "", sync.Dir(dir))), sync.ErrCorrupt)
	require.NoError(t, sync.Remove("m", sync.Dir(dir)))
	require.Equal(t, "new", stateOf(t, use(sync.OpenMonitor("m", "new", sync.Dir(dir)))(t)))
}
