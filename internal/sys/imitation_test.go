//go:build linux && portable

package sys

import (
	"errors"
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A pass under the tag means something only while these limits are really imposed.

func TestPipeIsSmallAndAShortWriteIsAnError(t *testing.T) {
	r, w, err := Pipe()
	require.NoError(t, err)
	defer Close(r, w)
	_, err = w.TryWrite(make([]byte, 9<<10))
	assert.ErrorIs(t, err, io.ErrShortWrite)
	queued, err := r.Queued()
	require.NoError(t, err)
	assert.Equal(t, 8<<10, queued)
}

func TestOnlyTheTickFindsAHangUp(t *testing.T) {
	r, w, err := Pipe()
	require.NoError(t, err)
	stream := NewStream(r.File("in"))
	defer stream.Close()
	start, tries := time.Now(), 0
	require.NoError(t, stream.in.await(func(FD) bool {
		if tries++; tries == 1 {
			Close(w)
		}
		return tries == 2
	}))
	assert.GreaterOrEqual(t, time.Since(start), tick)
}

func TestFileGrowsInWholeStepsWithNoHoles(t *testing.T) {
	dir, err := OpenDir(t.TempDir(), true)
	require.NoError(t, err)
	fd, err := dir.Create("file", 0o600)
	require.NoError(t, err)
	defer Close(dir, fd)
	require.NoError(t, errors.Join(fd.Initialize([]byte("header"), 1), fd.Allocate(1<<20, 1)))
	fd.Punch(0, 1<<20)
	info, err := fd.Stat()
	require.NoError(t, err)
	assert.EqualValues(t, 1<<20+16<<10, info.Size)
	assert.GreaterOrEqual(t, info.Space, info.Size)
	assert.ErrorIs(t, fd.WriteAt([]byte("late"), 0), errors.ErrUnsupported)
}
