package codec

import (
	"bytes"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

type everyUsual struct {
	Big      uint64
	First    string
	Small    int32
	Count    int
	Size     uint
	Done     bool
	Second   string
	Third    string
	Fraction float32
}

// withRoom returns packed, with more of the same in its spare capacity.
func withRoom(packed []byte) []byte { return bytes.Repeat(packed, 64)[:len(packed)] }

// tryShortcut requires that the shortcut gives what the decoder gives, or else changes nothing.
func tryShortcut(t *testing.T, packed []byte) (taken bool) {
	before := everyUsual{First: "untouched", Count: 7}
	got, in := before, withRoom(packed)
	taken = NewShortcut[everyUsual]().Decode(Packed, in, &got)
	clear(in[:cap(in)])
	want := before
	if taken {
		require.NoError(t, DecodeAny(packed, &want), "%x", packed)
	}
	require.Equal(t, marshal(t, want), marshal(t, got), "%x", packed) // which compares NaN too
	return taken
}

func TestShortcutTakesTheUsualMessageAndNeverMisreadsAnother(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	text := func() string { return strings.Repeat(string(rune('a'+r.IntN(26))), r.IntN(shortString)) }
	for range 200 {
		v := everyUsual{r.Uint64(), text(), r.Int32(), math.MaxInt32 >> r.IntN(32), math.MaxInt32 >> r.IntN(32), r.IntN(2) == 0, text(), text(), r.Float32()}
		packed, err := encode(v, DefaultMaxSize)
		require.NoError(t, err)
		require.Equal(t, marshal(t, v), packed)
		require.True(t, tryShortcut(t, packed))
		require.False(t, tryShortcut(t, append(slices.Clone(packed), 0)))
		for i := range packed {
			require.False(t, tryShortcut(t, packed[:i]))
			damaged := slices.Clone(packed)
			damaged[i] = byte(r.Uint32())
			tryShortcut(t, damaged)
		}
	}
	for _, v := range []everyUsual{{Count: -1}, {Size: math.MaxUint32}, {Second: strings.Repeat("x", shortString)}} {
		require.False(t, tryShortcut(t, marshal(t, v)))
		roundTrip(t, v)
	}
}

func TestShortcutForBytesReusesTheirMemoryAndLeavesOtherFormsAlone(t *testing.T) {
	s, memory := NewShortcut[[]byte](), make([]byte, 1, 8)
	got := memory
	require.False(t, s.Decode(Packed, marshal(t, "abc"), &got))
	require.Equal(t, []byte{0}, got)
	require.True(t, s.Decode(Text, []byte("abc"), &got))
	require.Equal(t, "abc", string(got))
	require.Same(t, &memory[0], &got[0])
	require.False(t, NewShortcut[sample]().Exists())
	require.False(t, NewShortcut[string]().Exists())
}
