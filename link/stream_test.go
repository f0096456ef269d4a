package link_test

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"os"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/link"
)

func TestWireFormat(t *testing.T) {
	type point struct{ X, Y int }
	for wire, v := range map[string]any{
		"\x00\x00\x00\x01\xc0":                                    nil,
		"\x00\x00\x00\x01\xc3":                                    true,
		"\x00\x00\x00\x03\xcd\x01\x2c":                            300,
		"\x00\x00\x00\x03\xa2hi":                                  "hi",
		"\x00\x00\x00\x04\xc4\x02hi":                              []byte("hi"),
		"\x00\x00\x00\x07\x82\xa1X\x01\xa1Y\xff":                  point{1, -1},
		"\x00\x00\x00\x03\x92\x01\x02":                            msgpack.RawMessage{0x92, 1, 2},
		"\x00\x00\x01\x03\xda\x01\x00" + strings.Repeat("a", 256): strings.Repeat("a", 256),
	} {
		l, from, to := raw(t)
		send(t, l, v)
		require.NoError(t, l.CloseSend())
		require.Equal(t, wire, string(proctest.Must(io.ReadAll(from))), "nothing comes before or after")

		proctest.Must(to.WriteString(wire))
		into := reflect.New(cmp.Or(reflect.TypeOf(v), reflect.TypeFor[any]()))
		require.NoError(t, l.Receive(proctest.Context(t), into.Interface()))
		require.Equal(t, v, into.Elem().Interface())
	}
}

func TestCancelledReceiveKeepsWhatItHasRead(t *testing.T) {
	for _, deadlines := range []bool{true, false} {
		r, to := osPipe(t)
		l := link.New(map[bool]io.ReadCloser{true: r, false: bare{r}}[deadlines], discard{})
		wire := frame(0xa1, 'x')
		for _, b := range wire[:len(wire)-1] {
			proctest.Must(to.Write([]byte{b}))
			require.ErrorIs(t, l.Receive(proctest.Soon(t), new(any)), context.DeadlineExceeded)
		}
		proctest.Must(to.WriteString("x"))
		expect(t, l, "x")
	}
}

func TestSendCutOffInMidFrameEndsThatDirection(t *testing.T) {
	l, from, to := raw(t)
	ctx, cancel := context.WithCancel(t.Context())
	sending := start(t, func() error { return l.Send(ctx, large()) })
	begun := make([]byte, 1)
	proctest.Must(from.Read(begun))
	cancel()
	require.ErrorIs(t, sending(), context.Canceled)
	require.ErrorIs(t, l.Send(t.Context(), 1), fs.ErrClosed)
	require.ErrorIs(t, receiveErr(t, reader(io.MultiReader(bytes.NewReader(begun), from))), io.ErrUnexpectedEOF)

	proctest.Must(to.Write(frame(1)))
	expect(t, l, 1)
}

func TestSendCancelledAtAFullPipeLeavesTheLinkWhole(t *testing.T) {
	a, b := pipe(t)
	sent := 0
	for ; a.Send(proctest.Soon(t), large()[sent:][:2000]) == nil; sent++ {
	}
	for n := range sent {
		expect(t, b, large()[n:][:2000])
	}
	send(t, a, "next")
	expect(t, b, "next")
}

func TestCancelledSendWithNoDeadlinesArrivesWholeOrNotAtAll(t *testing.T) {
	proctest.NoLeaks(t)
	a, b := transports[noDeadlines](t)
	message := bytes.Clone(large())
	require.ErrorIs(t, a.Send(proctest.Soon(t), message), context.DeadlineExceeded)
	clear(message) // it is the caller's again
	sending := start(t, func() error { return a.Send(t.Context(), "next") })
	var got []byte
	require.NoError(t, b.Receive(proctest.Context(t), &got))
	if string(got) != "next" {
		require.True(t, bytes.Equal(large(), got))
		expect(t, b, "next")
	}
	require.NoError(t, sending())
}

// Standard input and output are like this: files whose calls nothing can interrupt.
func TestBlockingFilesStillObeyContextsAndClose(t *testing.T) {
	var in, out [2]int
	for _, ends := range []*[2]int{&in, &out} {
		r, w, err := sys.Pipe()
		require.NoError(t, errors.Join(err, r.SetBlocking(true), w.SetBlocking(true)))
		*ends = [2]int{int(r), int(w)}
	}
	file := func(fd int) *os.File { return closeLater(t, os.NewFile(uintptr(fd), "blocking")) }
	file(in[1])
	file(out[0])
	l := link.New(file(in[0]), file(out[1]))
	require.ErrorIs(t, l.Receive(proctest.Soon(t), new(any)), context.DeadlineExceeded)
	require.ErrorIs(t, l.Send(proctest.Soon(t), large()), context.DeadlineExceeded)
	receiving := blocked(t.Context(), t, func(ctx context.Context) error { return l.Receive(ctx, new(any)) })
	require.NoError(t, start(t, l.Close)())
	require.ErrorIs(t, receiving(), fs.ErrClosed)
}

var stdioEcho = proctest.NewRole("stdio echo", func([]string) {
	if err := echo(link.New(os.Stdin, os.Stdout)); errors.Is(err, io.ErrClosedPipe) {
		os.Exit(7)
	}
})

func TestLinkOnAChildsStandardStreams(t *testing.T) {
	cmd := stdioEcho.Command()
	cmd.Stdout = nil
	out := proctest.Must(cmd.StdoutPipe())
	l := closeLater(t, link.New(out, proctest.Must(cmd.StdinPipe())))
	require.NoError(t, cmd.Start())
	expectEcho(t, l)
	send(t, l, large())
	expectLarge(t, l)

	require.NoError(t, out.Close())
	send(t, l, large())
	require.EqualError(t, cmd.Wait(), "exit status 7", "it gets an error, not SIGPIPE")
}

type discard struct{}

func (discard) Write(p []byte) (int, error) { return len(p), nil }
func (discard) Close() error                { return nil }

func reader(r io.Reader, opts ...link.Option) *link.Link {
	return link.New(io.NopCloser(r), discard{}, opts...)
}

func TestErrorOfTheStreamIsPassedOn(t *testing.T) {
	broken := errors.New("stream broke")
	l := reader(io.MultiReader(bytes.NewReader(frame(1)), iotest.ErrReader(broken)))
	expect(t, l, 1)
	require.ErrorIs(t, receiveErr(t, l), broken)
}

func TestStreamThatEndsInMidFrameIsNotAnEnd(t *testing.T) {
	for _, limit := range []int{1, 100} {
		wire := frame(append([]byte{0xa8}, "12345678"...)...)
		for cut := 1; cut < len(wire); cut++ {
			l := reader(bytes.NewReader(wire[:cut]), link.MaxSize(limit))
			err := receiveErr(t, l)
			if limit == 1 && errors.Is(err, link.ErrTooLarge) {
				err = receiveErr(t, l)
			}
			require.ErrorIs(t, err, io.ErrUnexpectedEOF, "cut at %d", cut)
			require.ErrorIs(t, receiveErr(t, l), io.ErrUnexpectedEOF, "and it stays so")
		}
	}
}

var malformed = map[string][]byte{
	"empty":             {},
	"unused code":       {0xc1},
	"two values":        {1, 2},
	"cut short":         {0x92, 1},
	"false array size":  {0xdd, 0xff, 0xff, 0xff, 0xff},
	"false map size":    {0xdf, 0xff, 0xff, 0xff, 0xff},
	"false bytes size":  {0xc6, 0xff, 0xff, 0xff, 0xff},
	"false string size": {0xdb, 0xff, 0xff, 0xff, 0xff},
	"too deep":          append(bytes.Repeat([]byte{0x91}, 1000), 0),
}

func TestMalformedMessageIsReportedAndPassedOver(t *testing.T) {
	for name, packed := range malformed {
		for _, into := range []any{new(any), new([]byte), new(string), new([]int64), new(order), new(msgpack.RawMessage)} {
			l := reader(bytes.NewReader(append(frame(packed...), frame(1)...)))
			var bad *link.DecodeError
			err := l.Receive(t.Context(), into)
			require.ErrorAs(t, err, &bad, "%s into %T", name, into)
			require.NotErrorIs(t, err, io.EOF)
			require.Equal(t, string(packed), string(bad.Raw))
			expect(t, l, 1)
		}
	}
}

func TestMessageOverTheReceiversLimitIsPassedOver(t *testing.T) {
	for _, size := range []int{101, 110, len(large())} {
		l := reader(bytes.NewReader(append(frame(proctest.Must(msgpack.Marshal(large()[:size]))...), frame(1)...)), link.MaxSize(100))
		err := receiveErr(t, l)
		require.ErrorIs(t, err, link.ErrTooLarge)
		require.ErrorContains(t, err, "the limit is 100")
		expect(t, l, 1)
	}
}

func TestFalseLengthReservesNoMemory(t *testing.T) {
	l := reader(strings.NewReader("\x40\x00\x00\x00 and no more"), link.MaxSize(1<<30))
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	require.ErrorIs(t, receiveErr(t, l), io.ErrUnexpectedEOF)
	runtime.ReadMemStats(&after)
	require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(1<<30/16))
}

// FuzzFrames checks that a link cuts any stream where the lengths say, however
// the bytes come, and ends as the stream does.
func FuzzFrames(f *testing.F) {
	const limit = 64
	f.Add(append(frame(1), frame(0xa1, 'x')...), uint8(0))
	f.Add(append(frame(make([]byte, 100)...), frame(0xc0)...), uint8(1))
	f.Add([]byte{0xff, 0xff, 0xff, 0xff, 0}, uint8(2))
	for _, packed := range malformed {
		f.Add(frame(packed...), uint8(3))
	}
	f.Fuzz(func(t *testing.T, stream []byte, manner uint8) {
		manners := []func(io.Reader) io.Reader{iotest.OneByteReader, iotest.HalfReader, iotest.DataErrReader, func(r io.Reader) io.Reader { return r }}
		l := reader(manners[int(manner)%len(manners)](bytes.NewReader(stream)), link.MaxSize(limit))
		for len(stream) >= 4 && uint64(binary.BigEndian.Uint32(stream)) <= uint64(len(stream)-4) {
			want := stream[4:][:binary.BigEndian.Uint32(stream)]
			stream = stream[4+len(want):]
			var got msgpack.RawMessage
			err := l.Receive(background, &got)
			if bad, ok := errors.AsType[*link.DecodeError](err); ok {
				got = bad.Raw
			} else if err != nil {
				require.ErrorIs(t, err, link.ErrTooLarge)
				require.Greater(t, len(want), limit)
				continue
			}
			require.Equal(t, string(want), string(got))
			require.LessOrEqual(t, len(got), limit+5) // a string's header is not counted
		}
		err := l.Receive(background, new(any))
		if errors.Is(err, link.ErrTooLarge) {
			err = l.Receive(background, new(any))
		}
		require.ErrorIs(t, err, map[bool]error{true: io.EOF, false: io.ErrUnexpectedEOF}[len(stream) == 0])
	})
}
