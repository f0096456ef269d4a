package journal

import (
	"bytes"
	"math"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/sys"
)

func TestLargestFrameFillsOneIndivisibleWrite(t *testing.T) {
	require.Len(t, appendFrame(nil, 1, make([]byte, maxFrame)), sys.PipeBuf)
}

// FuzzFrame reads a frame from zeroed memory, whole and torn at every byte.
func FuzzFrame(f *testing.F) {
	f.Add(uint32(0), []byte{})
	f.Add(uint32(math.MaxUint32), bytes.Repeat([]byte{frameMark}, frameMark))
	f.Add(uint32(frameMark), appendFrame(nil, 1, []byte("a frame in a frame")))
	f.Add(uint32(7), make([]byte, maxFrame))
	f.Fuzz(func(t *testing.T, number uint32, data []byte) {
		data = data[:min(len(data), maxFrame)]
		frame := appendFrame(nil, number, data)
		area := make([]byte, 2*len(frame))
		for i, b := range frame {
			_, _, inZeroes := parseFrame(area)
			_, _, atTheEnd := parseFrame(frame[:i])
			if inZeroes || atTheEnd {
				t.Fatalf("%d bytes of %d passed for a frame", i, len(frame))
			}
			area[i] = b
		}
		gotNumber, got, ok := parseFrame(area)
		require.True(t, ok)
		require.Equal(t, number, gotNumber)
		require.Equal(t, string(data), string(got))
	})
}

// FuzzParseFrame requires that whatever is taken for a frame is exactly one.
func FuzzParseFrame(f *testing.F) {
	f.Add(appendFrame(appendFrame(nil, 1, []byte("first")), 2, nil))
	f.Add(bytes.Repeat([]byte{frameMark}, 20))
	f.Add([]byte{frameMark, 1, 0, 0, 0, 0, 0, frameMark})
	f.Fuzz(func(t *testing.T, area []byte) {
		for number, data, ok := parseFrame(area); ok; number, data, ok = parseFrame(area) {
			area, ok = bytes.CutPrefix(area, appendFrame(nil, number, data))
			require.True(t, ok)
		}
	})
}
