package codec

import (
	"bytes"
	"errors"
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"
)

func seed(f *testing.F) {
	for _, packed := range falseLengths {
		f.Add([]byte(packed))
	}
	for _, v := range []any{
		nil, -200, uint64(math.MaxUint64), float32(1), "text", []byte{1}, time.Unix(1, 0), time.Unix(1800000000, 939524000), time.Time{},
		map[int][]float32{1: {2, 3}}, []any{[]any{true}, map[string]any{"k": 1.5}},
		sample{Name: "x", Count: 300, Next: &sample{}, Scores: map[string][]uint8{"a": {1}}, Extra: []string{"b"}},
	} {
		f.Add(marshal(f, v))
	}
	f.Add(append(bytes.Repeat([]byte{0x91}, MaxDepth), 0))
}

// FuzzValidate compares the validator with msgpack's own idea of one value.
func FuzzValidate(f *testing.F) {
	seed(f)
	f.Fuzz(func(t *testing.T, in []byte) {
		isOneValue := func(packed []byte) bool {
			r := bytes.NewReader(packed)
			return msgpack.NewDecoder(r).Skip() == nil && r.Len() == 0
		}
		if err := validate(in, 0, anyExtension); !errors.Is(err, errTooDeep) {
			require.Equal(t, isOneValue(in), err == nil, err)
		}
		if safe, err := (&reader{in: in}).safeCopy(0); err == nil {
			require.True(t, isOneValue(safe))
			again, err := (&reader{in: safe}).safeCopy(0)
			require.NoError(t, err)
			require.Equal(t, safe, again)
		}
	})
}

// FuzzDecode requires a value or a DecodeError, in memory that suits the input,
// and that a value can be sent on.
func FuzzDecode(f *testing.F) {
	seed(f)
	f.Fuzz(func(t *testing.T, in []byte) {
		require.Less(t, allocated(func() { tryAll(t, in) }), uint64(8<<20+4096*len(in)))
		if v, err := decode[any](t, in); err == nil {
			packed, err := encode(v, DefaultMaxSize)
			require.NoError(t, err)
			_, err = decode[any](t, packed)
			require.NoError(t, err)
		}
	})
}
