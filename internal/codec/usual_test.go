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

// decodeBothWays requires that a Flat gives what the decoder gives, and keeps none of its input.
// It reports whether the message was the usual one.
func decodeBothWays(t *testing.T, packed []byte) (usual bool) {
	got, in := everyUsual{First: "old", Count: 7}, withRoom(packed)
	if !FlatOf[everyUsual]().Decode(Packed, in, &got) {
		return false
	}
	clear(in[:cap(in)])
	var want everyUsual
	require.NoError(t, DecodeAny(packed, &want), "%x", packed)
	require.Equal(t, marshal(t, want), marshal(t, got), "%x", packed) // which compares NaN too
	return true
}

func TestFlatTakesTheUsualMessageAndNeverMisreadsAnother(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	text := func() string { return strings.Repeat(string(rune('a'+r.IntN(26))), r.IntN(longString)) }
	for range 200 {
		v := everyUsual{r.Uint64(), text(), r.Int32(), math.MaxInt32 >> r.IntN(32), math.MaxInt32 >> r.IntN(32), r.IntN(2) == 0, text(), text(), r.Float32()}
		packed, err := encode(v, DefaultMaxSize)
		require.NoError(t, err)
		require.Equal(t, marshal(t, v), packed)
		require.True(t, decodeBothWays(t, packed))
		require.False(t, decodeBothWays(t, append(slices.Clone(packed), 0)))
		for i := range packed {
			require.False(t, decodeBothWays(t, packed[:i]))
			damaged := slices.Clone(packed)
			damaged[i] = byte(r.Uint32())
			decodeBothWays(t, damaged)
		}
	}
	for _, v := range []everyUsual{{Count: -1}, {Size: math.MaxUint32}, {Second: strings.Repeat("x", longString)}} {
		require.False(t, decodeBothWays(t, marshal(t, v)))
		roundTrip(t, v)
	}
}

func TestOnlyAStructOfScalarsIsFlat(t *testing.T) {
	require.False(t, FlatOf[sample]().Applies())
	require.False(t, FlatOf[string]().Applies())
	require.False(t, FlatOf[*everyUsual]().Applies())
}
