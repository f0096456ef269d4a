package pipelock

import (
	"io/fs"
	"os"
	"os/exec"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/handoff"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/link"
)

var (
	kept []*Semaphore // from the collector, which would close them

	opener = proctest.NewRole("opener", func([]string) {
		for {
			kept = append(kept, proctest.Must(OpenSemaphore(proctest.Hear(), 3)))
			proctest.Say("open")
		}
	})
	modeChanger = proctest.NewRole("mode changer", func([]string) {
		fds, _, err := handoff.Take("s", semaphoreKind)
		proctest.Check(err)
		proctest.Check(fds[0].SetBlocking(true))
	})
)

func TestOneOfManyOpenersFills(t *testing.T) {
	children := []*proctest.Child{opener.Start(t, nil), opener.Start(t, nil)}
	for range 50 {
		path := tempPath(t)
		for _, c := range children {
			c.Tell(path)
		}
		var wg sync.WaitGroup
		for range 3 {
			wg.Go(func() { semaphore(t, path, 3) })
		}
		wg.Wait()
		for _, c := range children {
			c.Expect("open")
		}
		require.Equal(t, 3, inPipe(semaphore(t, path, 3).handle))
	}
}

func TestFIFOIsFilledAgainOnlyAfterItsLastClose(t *testing.T) {
	path := tempPath(t)
	first := semaphore(t, path, 1)
	require.NoError(t, first.Wait(background))
	second := semaphore(t, path, 5)
	assert.Zero(t, inPipe(second.handle))
	require.NoError(t, first.Close())
	require.NoError(t, second.Close())
	assert.Equal(t, 2, inPipe(semaphore(t, path, 2).handle))
	assert.Equal(t, fs.ModeNamedPipe|0o600, proctest.Must(os.Stat(path)).Mode())
}

func TestScriptThatOpenedFirstKeepsItsLock(t *testing.T) {
	path := tempPath(t)
	script := proctest.Launch(t, exec.Command("sh", "-c",
		`mkfifo "$0"; exec 3<>"$0"; echo >&3; read -r _ <&3; echo held; read -r _; echo >&3`, path), nil)
	script.Expect("held")
	m := mutex(t, path, Plain)
	assert.Zero(t, inPipe(m.handle))
	script.Tell("release")
	require.NoError(t, m.Lock(proctest.Context(t)))
}

func TestChildCannotMakeOurReadsBlock(t *testing.T) {
	for _, path := range []string{tempPath(t), ""} {
		if path == "" {
			proctest.SkipIfPortable(t, "a pipe with no path goes to the child as a duplicate")
		}
		s := semaphore(t, path, 0)
		modeChanger.Start(t, link.Handles{"s": s}).Wait()
		assert.NotZero(t, proctest.Must(unix.FcntlInt(uintptr(s.pipes[0].FD), unix.F_GETFL, 0))&unix.O_NONBLOCK)
	}
}

func TestCloseLeavesNoDescriptor(t *testing.T) {
	proctest.NeedProc(t)
	cycle := func() int {
		require.NoError(t, mutex(t, "", Plain).Close())
		require.NoError(t, semaphore(t, tempPath(t), 1).Close())
		require.NoError(t, cond(t, tempPath(t)).Close())
		return len(proctest.Must(os.ReadDir("/proc/self/fd")))
	}
	before := cycle()
	assert.LessOrEqual(t, cycle(), before)
}

func TestBadInput(t *testing.T) {
	failure := func(_ any, err error) error { return err }
	path, file := tempPath(t), tempPath(t)
	require.NoError(t, os.WriteFile(file, nil, 0o600))
	assert.ErrorIs(t, failure(OpenMutex(path, Recursive+1)), fs.ErrInvalid)
	assert.ErrorIs(t, failure(OpenSemaphore(path, -1)), fs.ErrInvalid)
	assert.ErrorIs(t, failure(OpenSemaphore(path, 1_000_001)), fs.ErrInvalid)
	assert.NoFileExists(t, path)
	assert.ErrorIs(t, failure(OpenMutex(file, Plain)), fs.ErrInvalid)
	assert.ErrorIs(t, failure(OpenCond(path+"/missing")), fs.ErrNotExist)
	assert.ErrorIs(t, failure(InheritMutex("absent")), fs.ErrNotExist)
	assert.ErrorIs(t, new(Mutex).Lock(background), fs.ErrInvalid)

	s := semaphore(t, path, 8)
	assert.ErrorIs(t, cond(t, path).Signal(), fs.ErrInvalid)
	assert.Equal(t, 8, inPipe(s.handle))
}
