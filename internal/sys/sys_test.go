//go:build linux || darwin || freebsd

package sys_test

import (
	"bytes"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
)

func tempDir(t *testing.T) (sys.FD, string) {
	path := t.TempDir()
	dir := proctest.Must(sys.OpenDir(path, true))
	t.Cleanup(func() { sys.Close(dir) })
	return dir, path
}

func tempFile(t *testing.T) sys.FD {
	dir, _ := tempDir(t)
	fd := proctest.Must(dir.Create("file", 0o600))
	t.Cleanup(func() { sys.Close(fd) })
	return fd
}

func streams(t *testing.T) (r, w *sys.Stream) {
	in, out, err := sys.Pipe()
	require.NoError(t, err)
	r, w = sys.NewStream(in.File("in")), sys.NewStream(out.File("out"))
	t.Cleanup(func() { _, _ = r.Close(), w.Close() })
	return r, w
}

// An offset that suits pages of 4 KiB is as odd as this one where they have 16.
func TestMapTakesAnOffsetInsideAPage(t *testing.T) {
	proctest.NoLeaks(t)
	fd, offset := tempFile(t), int64(os.Getpagesize()-2)
	require.NoError(t, fd.WriteAt([]byte("across"), offset))
	mem, err := fd.Map(offset, 6, sys.Read)
	require.NoError(t, err)
	assert.Equal(t, "across", string(mem))
	sys.Unmap(mem)
}

func TestRacingAllocationsKeepWhatWasWritten(t *testing.T) {
	const page, pages = 4096, 512
	fd := tempFile(t)
	require.NoError(t, fd.Initialize([]byte("header"), page))
	mem := proctest.Must(fd.Map(0, pages*page, sys.ReadWrite))
	defer sys.Unmap(mem)
	var all sync.WaitGroup
	for racer := range 4 {
		all.Go(func() {
			for at := page; at < len(mem) && assert.NoError(t, fd.Allocate(int64(at), page)); at += page {
				mem[at+racer] = 1
			}
		})
	}
	all.Wait()
	assert.Equal(t, "header", string(mem[:6]))
	assert.Equal(t, 4*(pages-1), bytes.Count(mem, []byte{1}))
}

func TestStreamThatWaitsLearnsOfAHangUp(t *testing.T) {
	r, w := streams(t)
	require.NoError(t, r.SetReadDeadline(time.Now().Add(proctest.Patience)))
	time.AfterFunc(10*time.Millisecond, func() { _ = w.Close() })
	_, err := r.Read(make([]byte, 1))
	assert.ErrorIs(t, err, io.EOF)

	full, writer := streams(t)
	require.NoError(t, writer.SetWriteDeadline(time.Now().Add(proctest.Patience)))
	time.AfterFunc(10*time.Millisecond, func() { _ = full.Close() })
	_, err = writer.Write(make([]byte, 1<<20))
	assert.True(t, sys.NoReader(err), "%v", err)
}

func TestStreamKeepsItsCallersDeadline(t *testing.T) {
	r, _ := streams(t)
	deadline := time.Now().Add(120 * time.Millisecond) // more than two ticks of the portable back end
	require.NoError(t, r.SetReadDeadline(deadline))
	_, err := r.Read(make([]byte, 1))
	assert.ErrorIs(t, err, os.ErrDeadlineExceeded)
	assert.False(t, time.Now().Before(deadline))
}

func TestFIFOHangsUpWhenItsReaderEnds(t *testing.T) {
	dir, path := tempDir(t)
	reader := proctest.Must(dir.CreateFIFO(path, "fifo", 0o600))
	set, fd := proctest.Must(sys.NewHangUps(dir, []byte{0})), proctest.Must(dir.Open("fifo", sys.Write))
	defer set.Close()
	defer set.Drop(fd)
	require.NoError(t, set.Add(fd, "fifo", 1))
	assert.False(t, set.HungUp(fd))
	assert.Zero(t, proctest.Must(reader.Queued()), "asking woke the reader")
	sys.Close(reader)
	assert.True(t, set.HungUp(fd))
}

func TestFIFOsLockExcludesUnderEveryPathAndLeavesNoFile(t *testing.T) {
	_, dir := tempDir(t)
	paths := []string{filepath.Join(dir, "fifo"), filepath.Join(t.TempDir(), "link")}
	require.NoError(t, sys.MakeFIFO(paths[0]))
	require.NoError(t, os.Symlink(paths[0], paths[1]))
	var inside sync.Mutex
	var all sync.WaitGroup
	for i := range 8 {
		all.Go(func() {
			fd := proctest.Must(sys.OpenFIFO(paths[i%2], sys.Read))
			defer sys.Close(fd)
			for range 20 {
				assert.NoError(t, fd.WithFIFOLocked(paths[i%2], func() error {
					if !inside.TryLock() {
						return fs.ErrExist
					}
					defer inside.Unlock()
					time.Sleep(100 * time.Microsecond)
					return nil
				}))
			}
		})
	}
	all.Wait()
	assert.Len(t, proctest.Must(os.ReadDir(dir)), 1)
}
