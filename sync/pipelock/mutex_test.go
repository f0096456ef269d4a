package pipelock

import (
	"context"
	"io/fs"
	"os"
	"os/exec"
	"runtime/pprof"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/link"
)

const rounds = 100

func increment(m *Mutex, file string) {
	for range rounds {
		proctest.Check(m.Lock(background))
		n := proctest.Must(strconv.Atoi(strings.TrimSpace(string(proctest.Must(os.ReadFile(file))))))
		proctest.Check(os.WriteFile(file, []byte(strconv.Itoa(n+1)+"\n"), 0o600))
		proctest.Check(m.Unlock())
	}
}

var (
	inheritingCounter = proctest.NewRole("inheriting counter", func(args []string) {
		increment(proctest.Must(InheritMutex("m")), args[0])
	})
	openingCounter = proctest.NewRole("opening counter", func(args []string) {
		increment(proctest.Must(OpenMutex(args[1], Plain)), args[0])
	})
	holder = proctest.NewRole("holder", func([]string) {
		m := proctest.Must(InheritMutex("m"))
		proctest.Say(m.Unlock() != nil)
		proctest.Check(m.Lock(background))
		proctest.Check(m.Lock(background))
		proctest.Say("held twice")
		proctest.Hear()
	})
)

func TestMutexExcludesProcessesAndScripts(t *testing.T) {
	path, file := tempPath(t), tempPath(t)
	require.NoError(t, os.WriteFile(file, []byte("0\n"), 0o600))
	m := mutex(t, path, Plain)
	children := []*proctest.Child{
		inheritingCounter.Start(t, link.Handles{"m": m}, file),
		openingCounter.Start(t, nil, file, path),
		proctest.Launch(t, exec.Command("sh", "-c", `exec 3<>"$0"; i=0
			while [ $((i += 1)) -le $2 ]; do
				read -r _ <&3; read -r n <"$1"; echo $((n + 1)) >"$1"; echo >&3
			done`, path, file, strconv.Itoa(rounds)), nil),
	}
	increment(m, file)
	for _, c := range children {
		c.Wait()
	}
	assert.Equal(t, strconv.Itoa(4*rounds)+"\n", string(proctest.Must(os.ReadFile(file))))
	assert.Equal(t, 1, inPipe(m.handle))
}

func TestMutexGuardsGoVariables(t *testing.T) {
	path, total := tempPath(t), 0
	handles := []*Mutex{mutex(t, path, Plain), mutex(t, path, Plain)}
	var wg sync.WaitGroup
	for i := range 4 {
		wg.Go(func() {
			for range 500 {
				assert.NoError(t, handles[i%2].Lock(background))
				total++
				assert.NoError(t, handles[i%2].Unlock())
			}
		})
	}
	wg.Wait()
	assert.Equal(t, 2000, total)
}

func TestKinds(t *testing.T) {
	path := tempPath(t)
	checking, recursive := mutex(t, path, ErrorChecking), mutex(t, path, Recursive)
	require.NoError(t, checking.Lock(background))
	assert.ErrorIs(t, checking.Lock(background), ErrDeadlock)
	assert.ErrorIs(t, recursive.Unlock(), ErrNotHeld)
	require.NoError(t, checking.Unlock())
	assert.ErrorIs(t, checking.Unlock(), ErrNotHeld)

	require.NoError(t, recursive.Lock(background))
	require.NoError(t, recursive.Lock(background))
	for _, want := range []int{0, 1} {
		require.NoError(t, recursive.Unlock())
		assert.Equal(t, want, inPipe(recursive.handle))
	}
	assert.ErrorIs(t, recursive.Unlock(), ErrNotHeld)
}

func TestChildInheritsTheKindButNoHoldAndItsDeathLosesTheToken(t *testing.T) {
	m := mutex(t, "", Recursive)
	require.NoError(t, m.Lock(background))
	child := holder.Start(t, link.Handles{"m": m}).Expect("true")
	require.NoError(t, m.Unlock())
	child.Expect("held twice").Kill()
	assert.Zero(t, inPipe(m.handle))
}

func TestCancellationEndsOneWaitOnly(t *testing.T) {
	m := mutex(t, "", Plain)
	ctx, cancel := context.WithCancel(background)
	require.NoError(t, m.Lock(ctx))
	impatient := async(func() error { return m.Lock(ctx) })
	awaitParked(t, 1)
	patient := async(func() error { return m.Lock(proctest.Context(t)) })
	awaitParked(t, 2)
	cancel()
	assert.ErrorIs(t, <-impatient, context.Canceled)
	require.NoError(t, m.Unlock())
	require.NoError(t, <-patient)
	require.NoError(t, m.Unlock())
	assert.ErrorIs(t, m.Lock(ctx), context.Canceled)
	assert.Equal(t, 1, inPipe(m.handle))
}

func TestCloseWakesWaitersWhichHoldNoThreadAndUnlocks(t *testing.T) {
	const n = 500
	path := tempPath(t)
	m, other := mutex(t, path, Plain), mutex(t, path, Plain)
	require.NoError(t, m.Lock(background))
	threads := pprof.Lookup("threadcreate").Count()
	var results []<-chan error
	for range n {
		results = append(results, async(func() error { return m.Lock(background) }))
	}
	awaitParked(t, n)
	assert.Less(t, pprof.Lookup("threadcreate").Count()-threads, n/2)
	require.NoError(t, m.Close())
	for _, r := range results {
		assert.ErrorIs(t, <-r, fs.ErrClosed)
	}
	assert.Equal(t, 1, inPipe(other.handle))
	assert.ErrorIs(t, m.Unlock(), fs.ErrClosed)
	assert.ErrorIs(t, link.Start(exec.Command("true"), link.Handles{"m": m}), fs.ErrClosed)
}

func TestCloseRacingLockKeepsTheToken(t *testing.T) {
	path := tempPath(t)
	keeper := mutex(t, path, Plain)
	for range 200 {
		m := mutex(t, path, Plain)
		require.NoError(t, keeper.Lock(proctest.Context(t)))
		locked, unlocked := async(func() error { return m.Lock(background) }), async(keeper.Unlock)
		require.NoError(t, m.Close())
		if err := <-locked; err != nil {
			require.ErrorIs(t, err, fs.ErrClosed)
		}
		require.NoError(t, <-unlocked)
		require.Equal(t, 1, inPipe(keeper.handle))
	}
}
