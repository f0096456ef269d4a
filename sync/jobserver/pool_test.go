package jobserver

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
)

func TestMain(m *testing.M) { proctest.Main(m) }

var background = context.Background()

func pool(t *testing.T, jobs int) *Pool {
	p, err := New(jobs)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, p.Close()) })
	return p
}

func inPipe(p *Pool) int { return proctest.Must(p.pipe.FD.Queued()) }

func acquire(t *testing.T, p *Pool) func() error {
	release, err := p.Acquire(proctest.Context(t))
	require.NoError(t, err)
	return release
}

// waiter returns once a goroutine is being served.
func waiter(ctx context.Context, p *Pool) <-chan error {
	result := make(chan error, 1)
	go func() {
		_, err := p.Acquire(ctx)
		result <- err
	}()
	for len(p.turn)+len(result) == 0 {
		runtime.Gosched()
	}
	return result
}

// setFlags hides the make that may be running these tests.
func setFlags(t *testing.T, variable, value string) {
	for _, v := range variables {
		t.Setenv(v, "")
		require.NoError(t, os.Unsetenv(v))
	}
	t.Setenv(variable, value)
}

func TestImplicitSlotGoesFirstAndComesBackLast(t *testing.T) {
	p := pool(t, 2)
	first := acquire(t, p)
	assert.Equal(t, 1, inPipe(p))
	second := acquire(t, p)
	assert.Zero(t, inPipe(p))
	require.NoError(t, first())
	assert.Error(t, first())
	assert.Equal(t, 1, inPipe(p))
	require.NoError(t, second())
	assert.Equal(t, 1, inPipe(p))
}

func TestWaitEndsByReleaseCancellationOrClose(t *testing.T) {
	p := pool(t, 1)
	release := acquire(t, p)
	ctx, cancel := context.WithCancel(background)
	result := waiter(ctx, p)
	cancel()
	assert.ErrorIs(t, <-result, context.Canceled)

	result = waiter(proctest.Context(t), p)
	require.NoError(t, release())
	assert.NoError(t, <-result)

	result = waiter(background, p)
	require.NoError(t, p.Close())
	assert.ErrorIs(t, <-result, fs.ErrClosed)
	assert.ErrorIs(t, p.Configure(exec.Command("true")), fs.ErrClosed)
}

func TestLimitHoldsAmongGoroutines(t *testing.T) {
	for jobs := 1; jobs <= 3; jobs++ {
		p, patient, guarded := pool(t, jobs), proctest.Context(t), 0
		var (
			running atomic.Int32
			wg      sync.WaitGroup
		)
		for i := range 8 {
			wg.Go(func() {
				for range 200 {
					ctx, cancel := context.WithCancel(patient)
					if i%2 == 0 {
						go cancel()
					}
					if release, err := p.Acquire(ctx); err == nil {
						assert.LessOrEqual(t, int(running.Add(1)), jobs)
						if jobs == 1 {
							guarded++
						}
						runtime.Gosched()
						running.Add(-1)
						assert.NoError(t, release())
					} else {
						assert.ErrorIs(t, err, context.Canceled)
					}
					cancel()
				}
			})
		}
		wg.Wait()
		assert.Equal(t, jobs-1, inPipe(p))
	}
}

func TestClientReturnsTheBytesItRead(t *testing.T) {
	for _, form := range []string{"blocking", "non-blocking", "fifo"} {
		t.Run(form, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "fifo")
			require.NoError(t, unix.Mkfifo(path, 0o600))
			r := proctest.Must(unix.Open(path, unix.O_RDONLY|unix.O_NONBLOCK, 0))
			w := proctest.Must(unix.Open(path, unix.O_WRONLY, 0))
			defer unix.Close(r)
			defer unix.Close(w)
			require.NoError(t, unix.SetNonblock(r, form != "blocking"))
			mode := proctest.Must(unix.FcntlInt(uintptr(r), unix.F_GETFL, 0))
			proctest.Must(unix.Write(w, []byte("ab")))
			offer := fmt.Sprintf("%d,%d", r, w)
			if form == "fifo" {
				offer = "fifo:" + path
			}
			setFlags(t, "MAKEFLAGS", "--jobserver-auth="+offer)

			p, err := FromEnv()
			if sys.Portable && form != "fifo" {
				require.ErrorIs(t, err, errors.ErrUnsupported)
				t.Setenv(pathVariable, path)
				p, err = FromEnv()
			}
			require.NoError(t, err)
			first, second, _ := acquire(t, p), acquire(t, p), acquire(t, p)
			ctx, cancel := context.WithCancel(background)
			result := waiter(ctx, p)
			cancel()
			assert.ErrorIs(t, <-result, context.Canceled)
			require.NoError(t, errors.Join(first(), p.Close()))
			assert.ErrorIs(t, second(), fs.ErrClosed)

			got := make([]byte, 8)
			assert.ElementsMatch(t, []byte("ab"), got[:proctest.Must(unix.Read(r, got))])
			assert.Equal(t, mode, proctest.Must(unix.FcntlInt(uintptr(r), unix.F_GETFL, 0)))
		})
	}
}

func TestUnusableOffers(t *testing.T) {
	a, b := pool(t, 1).ends, pool(t, 1).ends
	file := proctest.Must(os.Create(filepath.Join(t.TempDir(), "file")))
	defer file.Close()
	pair := func(r, w *os.File) string { return fmt.Sprintf("%d,%d", r.Fd(), w.Fd()) }
	for offer, want := range map[string]error{
		"":                          fs.ErrNotExist,
		"-2,-2":                     fs.ErrNotExist,
		"100000,100001":             fs.ErrNotExist,
		pair(a[0], b[1]):            fs.ErrNotExist,
		pair(a[1], a[0]):            fs.ErrNotExist,
		pair(file, file):            fs.ErrNotExist,
		"fifo:" + file.Name() + "x": fs.ErrNotExist,
		"fifo:" + file.Name():       fs.ErrInvalid,
		"3":                         fs.ErrInvalid,
		"4294967299,4294967300":     fs.ErrInvalid,
	} {
		setFlags(t, "MAKEFLAGS", "-j2 --jobserver-auth="+offer)
		_, err := FromEnv()
		assert.ErrorIs(t, err, want, offer)
	}
}

var reuser = proctest.NewRole("reuser", func([]string) {
	r, w, err := os.Pipe()
	proctest.Check(err)
	proctest.Must(unix.FcntlInt(r.Fd(), unix.F_DUPFD_CLOEXEC, 50))
	proctest.Must(unix.FcntlInt(w.Fd(), unix.F_DUPFD_CLOEXEC, 51))
	_, err = FromEnv()
	proctest.Say(errors.Is(err, fs.ErrNotExist))
})

func TestOwnPipeUnderTheOfferedNumbersIsRefused(t *testing.T) {
	setFlags(t, "MAKEFLAGS", "--jobserver-auth=50,51")
	reuser.Start(t, nil).Expect("true")
}

func TestOrderOfVariables(t *testing.T) {
	setFlags(t, "MAKEFLAGS", "-k")
	for _, name := range []string{"MFLAGS", "MAKEFLAGS", "CARGO_MAKEFLAGS"} {
		t.Setenv(name, "--jobserver-auth=3,4")
		variable, _ := offered()
		assert.Equal(t, name, variable)
	}
}

func TestConfigureKeepsWhatTheCommandHad(t *testing.T) {
	p, cmd := pool(t, 2), exec.Command("true")
	cmd.Env = []string{"A=b", "CARGO_MAKEFLAGS=--jobserver-auth=3,4", "MAKEFLAGS=k -j9 -- V=1"}
	own := []*os.File{os.Stdin, os.Stdin, os.Stdin, os.Stdin}
	cmd.ExtraFiles = own
	require.NoError(t, p.Configure(cmd))
	want := []string{"A=b", "CARGO_MAKEFLAGS=" + ours, "MAKEFLAGS=k " + ours + " -- V=1"}
	if sys.Portable {
		want = append(want, pathVariable+"="+p.pipe.Path)
	}
	assert.Equal(t, want, cmd.Env)
	assert.Equal(t, append(own, p.ends...), cmd.ExtraFiles)

	require.NoError(t, cmd.Run())
	assert.ErrorIs(t, p.Configure(cmd), fs.ErrInvalid)
	assert.ErrorIs(t, p.Configure(nil), fs.ErrInvalid)
}

func TestLimitsOfNew(t *testing.T) {
	most := 1_000_000
	if sys.Portable {
		most = 4096
	}
	assert.Equal(t, most-1, inPipe(pool(t, most)))
	for _, jobs := range []int{-1, 0, most + 1} {
		_, err := New(jobs)
		assert.ErrorIs(t, err, fs.ErrInvalid)
	}
}
