package codec

import (
	"errors"
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"
)

func marshal(t testing.TB, v any) []byte {
	t.Helper()
	packed, err := msgpack.Marshal(v)
	require.NoError(t, err)
	return packed
}

// encode returns the whole msgpack value that would be sent.
func encode[T any](v T, limit int) ([]byte, error) {
	var s Scratch
	defer s.Release()
	m, err := Encode(&s, v, limit)
	return m.AppendTo(nil), err
}

func encodeErr[T any](v T) error {
	_, err := encode(v, DefaultMaxSize)
	return err
}

func land[T any](m Message, into *T) error {
	var l Landing[T]
	defer l.Release()
	return l.Decode(&Message{Form: m.Form, Data: append(l.Buffer(into), m.Data...)}, into)
}

// decode decodes as a mailbox does and as a link does, and requires that they agree.
func decode[T any](t testing.TB, packed []byte) (T, error) {
	t.Helper()
	var landed, direct T
	err, directErr := land(Message{Data: packed}, &landed), DecodeAny(packed, &direct)
	require.Equal(t, err == nil, directErr == nil, "%v, but %v", err, directErr)
	for _, err := range []error{err, directErr} {
		if err != nil {
			bad, ok := errors.AsType[*DecodeError](err)
			require.True(t, ok, err)
			require.Equal(t, string(packed), string(bad.Raw))
			require.NotErrorIs(t, err, io.EOF)
			require.Empty(t, landed)
			require.Empty(t, direct)
		}
	}
	return landed, err
}

func decodes[T any](t testing.TB, packed []byte, want T) {
	t.Helper()
	got, err := decode[T](t, packed)
	require.NoError(t, err)
	require.Equal(t, want, got)
}

func refuses[T any](t testing.TB, packed []byte) {
	t.Helper()
	got, err := decode[T](t, packed)
	require.Error(t, err, "% x gave %v", packed[:min(len(packed), 20)], got)
}

func roundTrip[T any](t testing.TB, v T) {
	t.Helper()
	packed, err := encode(v, DefaultMaxSize)
	require.NoError(t, err)
	decodes(t, packed, v)
}

type sample struct {
	Name   string
	Count  int16 `msgpack:"n"`
	Data   []byte
	When   time.Time
	Next   *sample
	Scores map[string][]uint8
	Extra  any
}
