package codec

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"
)

// tryAll gives the message to each sort of target, and reports which took it.
func tryAll(t testing.TB, packed []byte) (took []string) {
	try := func(got any, err error) {
		if err == nil {
			took = append(took, fmt.Sprintf("%T", got))
		}
	}
	try(decode[any](t, packed))
	try(decode[[]int64](t, packed))
	try(decode[[]string](t, packed))
	try(decode[[]byte](t, packed))
	try(decode[string](t, packed))
	try(decode[map[string]any](t, packed))
	try(decode[map[any]any](t, packed))
	try(decode[map[int8][2]float32](t, packed))
	try(decode[sample](t, packed))
	try(decode[*time.Time](t, packed))
	return took
}

func allocated(run func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	run()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

var falseLengths = []string{
	"\xdd\xff\xff\xff\xff", "\xdf\xff\xff\xff\xff", "\xc6\xff\xff\xff\xff", "\xdb\xff\xff\xff\xff", "\xc9\xff\xff\xff\xff\xff",
	"\xdc\xff\xff", "\xde\xff\xff", "\x91\xdd\x7f\xff\xff\xff", "\x81\xa5Extra\xdf\x7f\xff\xff\xff", "\x81\xa7unknown\xdb\x7f\xff\xff\xff",
}

func TestFalseLengthsAreRefusedBeforeMemoryIsTaken(t *testing.T) {
	for _, packed := range falseLengths {
		const repeats = 40 // enough to blow up the buffer of a pooled decoder
		require.Less(t, allocated(func() {
			for range repeats {
				require.Empty(t, tryAll(t, []byte(packed)))
			}
		}), uint64(repeats<<20), "%q", packed)
		refuses[msgpack.RawMessage](t, []byte(packed))
	}
}

func TestNestingLimitOnDecoding(t *testing.T) {
	for _, level := range []string{"\x91", "\x81\xa4Next", "\x81\xa7unknown"} {
		nested := func(depth int) []byte { return []byte(strings.Repeat(level, depth) + "\xc0") }
		require.Contains(t, tryAll(t, nested(200)), map[bool]string{true: "[]interface {}", false: "codec.sample"}[level == "\x91"])
		decodes(t, nested(200), msgpack.RawMessage(nested(200)))
		require.Empty(t, tryAll(t, nested(201)))
		refuses[msgpack.RawMessage](t, nested(201))
	}
	refuses[any](t, bytes.Repeat([]byte{0x91}, 3_000_000)) // which would overflow the stack
	refuses[any](t, bytes.Repeat([]byte{0x81}, 3_000_000)) // the same, through keys
}

func TestCutOrPaddedMessageIsRefused(t *testing.T) {
	packed := marshal(t, sample{Name: "name", Count: 300, Data: []byte{1}, When: time.Unix(1, 2), Extra: 1.5})
	for size := range len(packed) {
		require.Empty(t, tryAll(t, packed[:size]), "cut to %d", size)
	}
	for _, whole := range [][]byte{packed, marshal(t, "text"), marshal(t, nil)} {
		require.Empty(t, tryAll(t, append(whole, 0)))
	}
}

func TestTimestampIsNotReadAsAMap(t *testing.T) {
	packed := marshal(t, time.Unix(1800000000, 939524000)) // its data begins like a map of billions
	require.Less(t, allocated(func() {
		refuses[map[string]any](t, packed)
		refuses[[]map[string]any](t, append([]byte{0x91}, packed...))
		refuses[map[string]any](t, []byte("\xc7\x0c\xff\xdf\xff\xff\xff\x00\x00\x00\x00\x00\x00\x00\x00"))
	}), uint64(16<<20))
}

func TestTimesKeepTheirInstant(t *testing.T) {
	times := []time.Time{{}, time.Unix(1, 0), time.Unix(1800000000, 939524000), time.Unix(1<<34, 1), time.Unix(-1, 999999999), time.Now().In(time.FixedZone("east", 3600))}
	got, err := decode[[]time.Time](t, marshal(t, times))
	require.NoError(t, err)
	require.True(t, slices.EqualFunc(times, got, time.Time.Equal), got)
}

func TestOtherExtensionsPassOnlyAsRaw(t *testing.T) {
	for _, packed := range []string{"\xd4\x05\x00", "\xc7\x05\x01\xdf\xff\xff\xff\xff", "\xd5\xff\x00\x00", "\xd4\x80\x00"} {
		require.Empty(t, tryAll(t, []byte(packed)))
		decodes(t, []byte(packed), msgpack.RawMessage(packed))
	}
}

type hidden struct{ N int }

func TestWhatWouldPanicIsAnError(t *testing.T) {
	refuses[struct{ When time.Time }](t, marshal(t, map[string]any{"When": nil}))
	refuses[map[any]any](t, []byte("\x81\x91\x01\x02"))
	refuses[struct{ Err error }](t, marshal(t, map[string]any{"Err": 1}))
	refuses[struct{ S fmt.Stringer }](t, marshal(t, map[string]any{"S": 1}))
	roundTrip(t, hidden{2}) // the decoder is fit for use again
}

func TestNothingOldSurvives(t *testing.T) {
	packed := marshal(t, map[string]any{"Scores": map[string][]byte{"new": {1}}, "Extra": "text"})
	old := func() *sample { return &sample{Name: "old", Scores: map[string][]uint8{"old": nil}, Extra: 5} }
	landed, direct := old(), old()
	require.NoError(t, errors.Join(land(Message{Data: packed}, landed), DecodeAny(packed, direct)))
	want := &sample{Scores: map[string][]uint8{"new": {1}}, Extra: "text"}
	require.Equal(t, want, landed)
	require.Equal(t, want, direct)

	b, s := []byte("old"), "old"
	require.NoError(t, errors.Join(DecodeAny(packedNil, &b), land(Message{Data: packedNil}, &s)))
	require.Empty(t, b)
	require.Empty(t, s)
}

func TestResultsDoNotShareMemoryWithLaterMessages(t *testing.T) {
	type parts struct {
		Text string
		Data []byte
		Raw  msgpack.RawMessage
	}
	first := parts{"aaaa", []byte("aaaa"), marshal(t, "aaaa")}
	got, err := decode[parts](t, marshal(t, first))
	require.NoError(t, err)
	text, _ := decode[string](t, marshal(t, "aaaa"))
	_, failure := decode[int](t, marshal(t, "aaaa"))
	roundTrip(t, parts{"bbbb", []byte("bbbb"), marshal(t, "bbbb")})
	require.Equal(t, first, got)
	require.Equal(t, "aaaa", text)
	bad, _ := errors.AsType[*DecodeError](failure)
	require.Equal(t, marshal(t, "aaaa"), bad.Raw)
}

func testRange[T int8 | int16 | int32 | uint8 | uint16 | uint32](t *testing.T, least, most T) {
	roundTrip(t, least)
	roundTrip(t, most)
	refuses[T](t, marshal(t, int64(least)-1))
	refuses[T](t, marshal(t, int64(most)+1))
}

func TestIntegersAreNeverCutDown(t *testing.T) {
	testRange[int8](t, math.MinInt8, math.MaxInt8)
	testRange[int16](t, math.MinInt16, math.MaxInt16)
	testRange[int32](t, math.MinInt32, math.MaxInt32)
	testRange[uint8](t, 0, math.MaxUint8)
	testRange[uint16](t, 0, math.MaxUint16)
	testRange[uint32](t, 0, math.MaxUint32)
	roundTrip(t, int64(math.MinInt64))
	roundTrip(t, uint64(math.MaxUint64))
	refuses[int64](t, marshal(t, uint64(math.MaxInt64+1)))
	refuses[uint64](t, marshal(t, -1))
	refuses[int](t, marshal(t, 1.5))
}

type Small struct{ N int8 }

func refusesLarge[T any](t *testing.T, message func(n int) any) {
	t.Run(reflect.TypeFor[T]().String(), func(t *testing.T) {
		_, err := decode[T](t, marshal(t, message(100)))
		require.NoError(t, err)
		refuses[T](t, marshal(t, message(300)))
	})
}

func TestIntegersAreCheckedWhereverTheyAre(t *testing.T) {
	field := func(name string) func(int) any { return func(n int) any { return map[string]int{name: n} } }
	list := func(n int) any { return []int{n} }
	refusesLarge[*int8](t, func(n int) any { return n })
	refusesLarge[[]int8](t, list)
	refusesLarge[[1]int8](t, list)
	refusesLarge[map[int8]bool](t, func(n int) any { return map[int]bool{n: true} })
	refusesLarge[map[string]*int8](t, field("N"))
	refusesLarge[Small](t, field("N"))
	refusesLarge[Small](t, list)
	refusesLarge[struct{ Small }](t, field("N"))
	refusesLarge[struct{ *Small }](t, field("N"))
	refusesLarge[struct{ Small }](t, list)
	refusesLarge[struct {
		N int8 `msgpack:"n,omitempty"`
	}](t, field("n"))
	refusesLarge[struct {
		N int8 `msgpack:"n,alias:old"`
	}](t, field("old"))
	type tree struct {
		Kids []*tree
		N    int8
	}
	refusesLarge[*tree](t, func(n int) any { return map[string]any{"Kids": []any{field("N")(n)}} })
}

// These are msgpack's ways, which the manual passes on to users.
func TestDocumentedWaysOfMsgpack(t *testing.T) {
	for sent, want := range map[any]any{1: int8(1), 128: uint8(128), 300: uint16(300), -200: int16(-200), int64(1): int64(1)} {
		decodes(t, marshal(t, sent), want)
	}
	decodes[any](t, marshal(t, map[int]int{1: 2}), map[any]any{int8(1): int8(2)})
	roundTrip(t, map[int]int{1: 2})

	type tagged struct {
		Secret  string `json:"-"`
		Omitted string `msgpack:"-"`
		private string
	}
	packed, err := encode(tagged{"a", "b", "c"}, DefaultMaxSize)
	require.NoError(t, err)
	decodes(t, packed, map[string]string{"Secret": "a"})
	decodes(t, marshal(t, map[string]int{"n": 1, "Unknown": 2}), Small{})
}

func TestDecodingStartsNoGoroutine(t *testing.T) {
	type fresh struct{ Inner *Small }
	before := runtime.NumGoroutine()
	roundTrip(t, fresh{&Small{1}})
	require.LessOrEqual(t, runtime.NumGoroutine(), before)
}
