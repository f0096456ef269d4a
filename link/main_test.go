package link_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	stdsync "sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/link"
)

func TestMain(m *testing.M) {
	if len(os.Args) == 2 && os.Args[1] == "worker" { // for ExampleStart
		worker()
		return
	}
	proctest.Main(m)
}

var background = context.Background()

func closeLater[T io.Closer](t testing.TB, c T) T {
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func pipe(t testing.TB, opts ...link.Option) (a, b *link.Link) {
	a, b, err := link.Pipe(opts...)
	require.NoError(t, err)
	return closeLater(t, a), closeLater(t, b)
}

func osPipe(t testing.TB) (r, w *os.File) {
	r, w, err := os.Pipe()
	require.NoError(t, err)
	return closeLater(t, r), closeLater(t, w)
}

// raw returns a link, and the bare pipes of its peer.
func raw(t testing.TB, opts ...link.Option) (l *link.Link, from, to *os.File) {
	from, w := osPipe(t)
	r, to := osPipe(t)
	return closeLater(t, link.New(r, w, opts...)), from, to
}

func frame(packed ...byte) []byte {
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(packed))), packed...)
}

func send(t testing.TB, l *link.Link, v any) {
	t.Helper()
	require.NoError(t, l.Send(proctest.Context(t), v))
}

func expect[T any](t testing.TB, l *link.Link, want T) {
	t.Helper()
	var got T
	require.NoError(t, l.Receive(proctest.Context(t), &got))
	require.Equal(t, want, got)
}

// receiveErr returns the error of a Receive that should fail.
func receiveErr(t testing.TB, l *link.Link) error { return l.Receive(proctest.Context(t), new(any)) }

func expectEOF(t testing.TB, l *link.Link) {
	t.Helper()
	require.Same(t, io.EOF, receiveErr(t, l))
}

func errOf[T any](_ T, err error) error { return err }

// start runs call in a goroutine, and returns a function that waits for it.
func start(t testing.TB, call func() error) (result func() error) {
	done := make(chan error, 1)
	go func() { done <- call() }()
	ctx := proctest.Context(t)
	return func() error {
		select {
		case err := <-done:
			return err
		case <-ctx.Done():
			return errors.New("the call did not return")
		}
	}
}

// A watched context shows when a call has begun to wait on it.
type watched struct {
	context.Context
	used atomic.Bool
}

func (w *watched) Done() <-chan struct{} {
	w.used.Store(true)
	return w.Context.Done()
}

// blocked is start for a call that will wait, and returns once that has begun.
func blocked(ctx context.Context, t testing.TB, call func(context.Context) error) (result func() error) {
	w := &watched{Context: ctx}
	result = start(t, func() error { return call(w) })
	proctest.Until(t, "the call waits", w.used.Load)
	return result
}

// large is more than any pipe or socket here holds, and has no short period.
var large = stdsync.OnceValue(func() []byte {
	p := make([]byte, 2<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(p)
	return p
})

func expectLarge(t testing.TB, l *link.Link) {
	t.Helper()
	var got []byte
	require.NoError(t, l.Receive(proctest.Context(t), &got))
	require.True(t, bytes.Equal(large(), got), "the large message is damaged")
}

// echo sends each message back, until an error.
func echo(l *link.Link) (err error) {
	for err == nil {
		var m msgpack.RawMessage
		if err = l.Receive(background, &m); err == nil {
			err = l.Send(background, m)
		}
	}
	return err
}

func expectEcho(t testing.TB, l *link.Link) {
	t.Helper()
	send(t, l, "ping")
	expect(t, l, "ping")
}
