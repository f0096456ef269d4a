package link_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"net"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/link"
)

// transports are the ways to join two links.
var transports = map[string]func(t *testing.T, opts ...link.Option) (a, b *link.Link){
	"Pipe": func(t *testing.T, opts ...link.Option) (a, b *link.Link) { return pipe(t, opts...) },
	"Dial": func(t *testing.T, opts ...link.Option) (a, b *link.Link) {
		opts = append(opts, link.Dir(t.TempDir()))
		listener := listen(t, opts...)
		return dial(t, opts...), accept(t, listener)
	},
	"Unix socket": func(t *testing.T, opts ...link.Option) (a, b *link.Link) {
		syscall.ForkLock.RLock() // so that no child gets the ends before they are closed here
		defer syscall.ForkLock.RUnlock()
		ends := proctest.Must(syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0))
		onSocket := func(fd int) *link.Link {
			f := os.NewFile(uintptr(fd), "socket")
			defer f.Close()
			conn := proctest.Must(net.FileConn(f))
			return link.New(conn, conn, opts...)
		}
		return onSocket(ends[0]), onSocket(ends[1])
	},
	"TCP": func(t *testing.T, opts ...link.Option) (a, b *link.Link) {
		listener := proctest.Must(net.Listen("tcp", "127.0.0.1:0"))
		defer listener.Close()
		onSocket := func(conn net.Conn) *link.Link {
			require.NoError(t, conn.(*net.TCPConn).SetWriteBuffer(128<<10))
			return link.New(conn, conn, opts...)
		}
		return onSocket(proctest.Must(net.Dial("tcp", listener.Addr().String()))), onSocket(proctest.Must(listener.Accept()))
	},
	noDeadlines: func(t *testing.T, opts ...link.Option) (a, b *link.Link) {
		aIn, bOut := osPipe(t)
		bIn, aOut := osPipe(t)
		return link.New(bare{aIn}, bare{aOut}, opts...), link.New(bare{bIn}, bare{bOut}, opts...)
	},
}

const noDeadlines = "stream with no deadlines"

// bare hides a file's deadlines.
type bare struct{ io.ReadWriteCloser }

func overEach(t *testing.T, test func(t *testing.T, a, b *link.Link), opts ...link.Option) {
	proctest.NoLeaks(t)
	for name, connect := range transports {
		t.Run(name, func(t *testing.T) {
			a, b := connect(t, opts...)
			test(t, closeLater(t, a), closeLater(t, b))
		})
	}
}

type order struct {
	Item  string
	Count int
	Tags  map[string]bool
}

func TestValuesGoBothWaysInOrder(t *testing.T) {
	overEach(t, func(t *testing.T, a, b *link.Link) {
		for _, ends := range [][2]*link.Link{{a, b}, {b, a}} {
			full := order{"nail", 3, map[string]bool{"new": true}}
			for _, v := range []any{full, &full, "", []byte{0}, nil, 1.5} {
				send(t, ends[0], v)
			}
			expect(t, ends[1], full)
			expect(t, ends[1], &full)
			expect(t, ends[1], "")
			expect(t, ends[1], []byte{0})
			expect[any](t, ends[1], nil)
			expect(t, ends[1], 1.5)
		}
	})
}

func TestScenarioLargeMessageVanishes(t *testing.T) {
	limit := len(large()) - 1
	overEach(t, func(t *testing.T, a, b *link.Link) {
		echoing := start(t, func() error { return echo(b) })
		for _, size := range []int{0, 4095, 4096, 4097, 65537, limit} {
			send(t, a, large()[:size])
			var got []byte
			require.NoError(t, a.Receive(proctest.Context(t), &got))
			require.True(t, bytes.Equal(large()[:size], got), "size %d", size)
		}
		err := a.Send(t.Context(), large())
		require.ErrorIs(t, err, link.ErrTooLarge)
		require.ErrorContains(t, err, strconv.Itoa(limit))
		expectEcho(t, a)
		require.NoError(t, a.CloseSend())
		require.Same(t, io.EOF, echoing())
	}, link.MaxSize(limit))
}

func TestConcurrentCallsKeepMessagesWholeAndInOrder(t *testing.T) {
	const senders, each = 4, 25
	type piece struct {
		Sender, Number int
		Body           []byte
	}
	overEach(t, func(t *testing.T, a, b *link.Link) {
		var results []func() error
		var arrived [senders][each]atomic.Int32
		for sender := range senders {
			results = append(results, start(t, func() (err error) {
				for n := 0; n < each && err == nil; n++ {
					err = a.Send(t.Context(), piece{sender, n, large()[sender:][:n*3000]})
				}
				return err
			}), start(t, func() error {
				last := [senders]int{}
				for range each {
					var p piece
					if err := b.Receive(t.Context(), &p); err != nil {
						return err
					}
					assert.True(t, bytes.Equal(large()[p.Sender:][:p.Number*3000], p.Body))
					assert.GreaterOrEqual(t, p.Number, last[p.Sender])
					assert.EqualValues(t, 1, arrived[p.Sender][p.Number].Add(1))
					last[p.Sender] = p.Number
				}
				return nil
			}))
		}
		for _, result := range results {
			require.NoError(t, result())
		}
	})
}

func TestCloseSendEndsOneDirection(t *testing.T) {
	overEach(t, func(t *testing.T, a, b *link.Link) {
		send(t, a, 1)
		require.NoError(t, a.CloseSend())
		require.NoError(t, a.CloseSend())
		require.ErrorIs(t, a.Send(t.Context(), 2), fs.ErrClosed)
		expect(t, b, 1)
		expectEOF(t, b)
		expectEOF(t, b)
		send(t, b, 3)
		expect(t, a, 3)
		require.NoError(t, a.Close())
	})
}

func TestPeerGetsWhatWasSentBeforeClose(t *testing.T) {
	overEach(t, func(t *testing.T, a, b *link.Link) {
		send(t, a, "last")
		require.NoError(t, a.Close())
		require.NoError(t, a.Close())
		require.NoError(t, a.CloseSend())
		require.ErrorIs(t, a.Send(t.Context(), 1), fs.ErrClosed)
		require.ErrorIs(t, receiveErr(t, a), fs.ErrClosed)
		expect(t, b, "last")
		expectEOF(t, b)
		require.ErrorIs(t, b.Send(proctest.Context(t), large()), io.ErrClosedPipe)
	})
}

func TestBusySenderLearnsThatThePeerHasGone(t *testing.T) {
	overEach(t, func(t *testing.T, a, b *link.Link) {
		sending := start(t, func() error {
			for {
				if err := a.Send(t.Context(), large()); err != nil {
					return err
				}
			}
		})
		expectLarge(t, b)
		require.NoError(t, b.Close())
		require.ErrorIs(t, sending(), io.ErrClosedPipe)
	})
}

func TestCloseWakesEveryCall(t *testing.T) {
	overEach(t, func(t *testing.T, a, _ *link.Link) {
		var results []func() error
		for range 2 {
			results = append(results,
				blocked(t.Context(), t, func(ctx context.Context) error { return a.Receive(ctx, new(any)) }),
				blocked(t.Context(), t, func(ctx context.Context) error { return a.Send(ctx, large()) }))
		}
		require.NoError(t, a.Close())
		for _, result := range results {
			require.ErrorIs(t, result(), fs.ErrClosed)
		}
	})
}

func TestCancelledCallsHaveNoEffect(t *testing.T) {
	overEach(t, func(t *testing.T, a, b *link.Link) {
		require.ErrorIs(t, a.Send(proctest.Cancelled(), "never"), context.Canceled)
		require.ErrorIs(t, b.Receive(proctest.Soon(t), new(any)), context.DeadlineExceeded)
		send(t, a, "first")
		require.ErrorIs(t, b.Receive(proctest.Cancelled(), new(any)), context.Canceled)
		expect(t, b, "first")
	})
}

func TestOneCallsDeadlineDoesNotDisturbAnother(t *testing.T) {
	overEach(t, func(t *testing.T, a, b *link.Link) {
		var got int
		patient := blocked(t.Context(), t, func(ctx context.Context) error { return b.Receive(ctx, &got) })
		require.ErrorIs(t, b.Receive(proctest.Soon(t), new(any)), context.DeadlineExceeded)
		send(t, a, 7)
		require.NoError(t, patient())
		require.Equal(t, 7, got)
	})
}

func TestScenarioNoCancellation(t *testing.T) {
	const messages = 2000 // over each of five transports
	overEach(t, func(t *testing.T, a, b *link.Link) {
		patient := proctest.Context(t)
		// racing repeats a call, with a cancellation racing it, until it succeeds.
		racing := func(call func(context.Context) error) error {
			ctx, cancel := context.WithCancel(patient)
			go cancel()
			if err := call(ctx); !errors.Is(err, context.Canceled) {
				return err
			}
			return call(patient)
		}
		for n := range messages {
			sending := make(chan error, 1)
			go func() {
				if strings.HasSuffix(t.Name(), "deadlines") { // where a cancelled Send may arrive
					sending <- a.Send(patient, n)
				} else {
					sending <- racing(func(ctx context.Context) error { return a.Send(ctx, n) })
				}
			}()
			var got int
			require.NoError(t, racing(func(ctx context.Context) error { return b.Receive(ctx, &got) }))
			require.NoError(t, <-sending)
			require.Equal(t, n, got)
		}
	})
}

func TestMessageThatDoesNotFitIsUsedUp(t *testing.T) {
	a, b := pipe(t)
	send(t, a, "text")
	send(t, a, 1)
	var bad *link.DecodeError
	require.ErrorAs(t, b.Receive(t.Context(), new(int)), &bad)
	require.Equal(t, []byte("\xa4text"), bad.Raw)
	require.Error(t, bad.Err)
	expect(t, b, 1)
}

func TestNoOldFieldSurvives(t *testing.T) {
	a, b := pipe(t)
	send(t, a, map[string]any{"Tags": map[string]bool{"new": true}})
	got := order{"old", 1, map[string]bool{"old": true}}
	require.NoError(t, b.Receive(t.Context(), &got))
	require.Equal(t, order{Tags: map[string]bool{"new": true}}, got)
}

func TestBadArgumentsLoseNothing(t *testing.T) {
	type hollow struct{ hidden int }
	a, b := pipe(t)
	for _, v := range []any{func() {}, make(chan int), hollow{1}, &hollow{}} {
		require.ErrorIs(t, a.Send(t.Context(), v), fs.ErrInvalid, "%T", v)
	}
	send(t, a, 1)
	for _, into := range []any{nil, 0, (*int)(nil), map[string]int{}, &hollow{}} {
		require.ErrorIs(t, b.Receive(t.Context(), into), fs.ErrInvalid, "%T", into)
	}
	expect(t, b, 1)
}

func TestMaxSizeMustBeInRange(t *testing.T) {
	proctest.NoLeaks(t)
	dir := link.Dir(t.TempDir())
	for _, size := range []int{-1, 0, 1<<30 + 1} {
		_, _, err := link.Pipe(link.MaxSize(size))
		require.ErrorIs(t, err, fs.ErrInvalid)
		require.ErrorIs(t, errOf(link.Listen("x", dir, link.MaxSize(size))), fs.ErrInvalid)
		require.ErrorIs(t, errOf(link.Dial(proctest.Context(t), "x", dir, link.MaxSize(size))), fs.ErrInvalid)
		l, _, _ := raw(t, link.MaxSize(size))
		require.ErrorIs(t, l.Send(t.Context(), 1), fs.ErrInvalid)
		require.ErrorIs(t, receiveErr(t, l), fs.ErrInvalid)
	}
	for _, size := range []int{1, 1 << 30} {
		a, b := pipe(t, link.MaxSize(size))
		send(t, a, "x")
		expect(t, b, "x")
	}
	a, _ := pipe(t)
	require.ErrorIs(t, a.Send(proctest.Context(t), make([]byte, 64<<20+1)), link.ErrTooLarge)
}
