package codec

import (
	"bytes"
	"encoding/binary"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/race"
)

type order struct {
	ID       int64
	Customer string
	Item     string
	Count    int
	Price    float64
	Paid     bool
}

var anOrder = order{1 << 40, "customer", "item", 3, 9.5, true}

func allocationsToSend[T any](t *testing.T, v T) float64 {
	return testing.AllocsPerRun(100, func() {
		var s Scratch
		if _, err := Encode(&s, v, DefaultMaxSize); err != nil {
			t.Fail()
		}
		s.Release()
	})
}

func allocationsToReceive[T any](t *testing.T, v T) float64 {
	m := Message{Data: marshal(t, v)}
	return testing.AllocsPerRun(100, func() {
		var into T
		if land(m, &into) != nil {
			t.Fail()
		}
	})
}

func TestOnlyWhatAValuePointsToIsAllocated(t *testing.T) {
	if race.Enabled {
		t.Skip("the race detector empties pools at random")
	}
	type mixed struct {
		When  time.Time `msgpack:",omitempty"`
		Tags  map[string]int
		Extra any
		Frame []byte
		Next  *Small
	}
	require.Zero(t, allocationsToSend(t, anOrder))
	require.Zero(t, allocationsToSend(t, mixed{noon, map[string]int{"a": 1}, anOrder, make([]byte, large), &Small{1}}))
	require.Zero(t, allocationsToReceive(t, struct{ When time.Time }{noon}))
	require.EqualValues(t, 1, allocationsToReceive(t, anOrder), "its short strings share one")
	require.EqualValues(t, 1, allocationsToReceive(t, struct{ V []float32 }{make([]float32, 1024)}))
}

type frames struct {
	Left  []byte
	Note  string
	Right []byte
}

func TestLargeFieldsAreNotCopiedToBeSent(t *testing.T) {
	sent := frames{bytes.Repeat([]byte{1}, large), strings.Repeat("n", large), bytes.Repeat([]byte{2}, 4*large)}
	var s Scratch
	defer s.Release()
	m, err := Encode(&s, sent, DefaultMaxSize)
	require.NoError(t, err)
	require.Less(t, s.Len(), 100)
	require.True(t, bytes.Equal(marshal(t, sent), m.AppendTo(nil)))
	_, err = Encode(&s, sent, m.Size())
	require.NoError(t, err)
	_, err = Encode(&s, sent, m.Size()-1)
	require.ErrorIs(t, err, errs.TooLarge)
}

func TestLargeFieldsTakeOverTheMessagesMemory(t *testing.T) {
	sent := frames{bytes.Repeat([]byte{1}, large), strings.Repeat("n", large), bytes.Repeat([]byte{2}, large)}
	var got frames
	var l Landing[frames]
	packed := marshal(t, sent)
	require.NoError(t, l.Decode(&Message{Data: packed}, &got))
	require.Same(t, &packed[len(packed)-1], &got.Right[large-1])
	require.Zero(t, cap(l.Buffer(&got)))
	l.Release()

	_ = append(got.Left, make([]byte, 100)...) // which must not reach the next field
	roundTrip(t, frames{Left: make([]byte, 2*large)})
	require.Equal(t, sent, got)
}

func TestLengthTakesNoMemoryUntilItsElementsHaveCome(t *testing.T) {
	const n = 1 << 16
	header := binary.BigEndian.AppendUint32([]byte{0xdd}, n)
	garbage := bytes.Repeat([]byte{0xc1}, n)
	require.Less(t, allocated(func() {
		refuses[[][4096]int64](t, append(header, garbage...))
		refuses[any](t, append(bytes.Repeat(header, MaxDepth), garbage...))
	}), uint64(100*n))
	roundTrip(t, make([]*Small, 10_000))
	decodes(t, marshal(t, make([]any, 1000)), make([][100]int64, 1000))
}

func BenchmarkSmallStruct(b *testing.B) {
	for b.Loop() {
		var s Scratch
		var got order
		m, err := Encode(&s, anOrder, DefaultMaxSize)
		if err != nil || land(m, &got) != nil {
			b.Fail()
		}
		s.Release()
	}
}

// A flat struct has a shorter way through, which must agree with the general one wherever it gives up.
func TestFlatStructAgreesWithTheGeneralWalk(t *testing.T) {
	for _, count := range []int{0, 127, 128, 256, 1 << 16, math.MaxInt32, -1} {
		for _, item := range []string{"", strings.Repeat("i", 31), strings.Repeat("i", 32)} {
			v := order{-1, "customer", item, count, 9.5, count%2 == 0}
			keepsItsBytes(t, &v)
			sameAsMsgpack(t, v)
			roundTrip(t, v)
		}
	}
	packed := marshal(t, anOrder)
	for size := range len(packed) {
		refuses[order](t, packed[:size])
	}
	refuses[order](t, append(packed, 0))
	_, err := encode(anOrder, len(packed)-1)
	require.ErrorIs(t, err, errs.TooLarge)
}
