package agent

import (
	"bytes"
	"crypto/sha256"
	"math"
	"math/rand/v2"
	"reflect"
	"strings"
	"time"
)

// A form makes messages of one type. A test knows a message by its label, such
// as "a", or "a:5000" for one of 5,000 bytes. The label decides the whole content,
// so a receiver can check a message by making it again.
type form[T any] struct {
	message func(label string) T
	content func(T) []byte
}

var (
	bytesForm  = form[[]byte]{content, func(p []byte) []byte { return p }}
	stringForm = form[string]{func(label string) string { return string(content(label)) }, func(s string) []byte { return []byte(s) }}
	structForm = form[record]{newRecord, func(r record) []byte { return r.Content }}
)

// content returns the label and a space, and then random bytes up to the size.
func content(label string) []byte {
	p := []byte(label + " ")
	if _, size, ok := strings.Cut(label, ":"); ok {
		filler := make([]byte, number(size)-len(p))
		must(rand.NewChaCha8(sha256.Sum256(p)).Read(filler))
		p = append(p, filler...)
	}
	return p
}

// label returns the label of a message that arrived whole.
func (f form[T]) label(v T) string {
	label, _, _ := bytes.Cut(f.content(v), []byte(" "))
	if !reflect.DeepEqual(v, f.message(string(label))) {
		return "damaged"
	}
	return string(label)
}

func (f form[T]) received(v T, err error) string {
	if err != nil {
		return status(err)
	}
	return f.label(v)
}

// A record has a field of each common sort.
type record struct {
	Point
	Content []byte
	Renamed string `msgpack:"name"`
	Omitted int    `msgpack:",omitempty"`
	Flag    bool
	Signed  []int64
	Large   uint64
	Ratio   float64
	Array   [3]uint16
	When    time.Time
	Span    time.Duration
	Points  map[string]Point
	Set     *Point
	Unset   *Point
	Loose   any
}

// Point is exported so that a record can embed it.
type Point struct{ X, Y float32 }

func newRecord(label string) record {
	return record{
		Point: Point{1, -2}, Content: content(label), Renamed: "naïve " + label, Flag: true,
		Signed: []int64{0, -1, 200, -40_000, math.MinInt64}, Large: math.MaxUint64, Ratio: math.Pi, Array: [3]uint16{1, 300, 65_535},
		When: time.Unix(1_800_000_000, 123_456_789), Span: time.Hour,
		Points: map[string]Point{"a": {3, 4}, "b": {}}, Set: &Point{0.5, 6},
		Loose: map[string]any{"list": []any{"text", true, nil, 1.5}},
	}
}
