package rpc_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/mailbox/rpc"
)

func TestMethodsCarryTheirValues(t *testing.T) {
	eachTarget(t, func(s *scene, to rpc.Target) {
		s.works(to)
		for _, size := range []int{0, 1, 31, 255, 256, 1 << 16, 3 << 20} {
			sent := bytes.Repeat([]byte{byte(size)}, size)
			got, err := echo.Call(s.ctx, to, sent)
			require.NoError(s, err)
			assert.True(s, bytes.Equal(sent, got), "%d bytes", size)

			text, err := double.Call(s.ctx, to, strings.Repeat("a", size))
			require.NoError(s, err)
			assert.True(s, text == strings.Repeat("a", 2*size), "%d characters", size)
		}
		_, err := busy.Call(s.ctx, to, struct{}{})
		assert.ErrorIs(s, err, errBusy)
		assert.Equal(s, "sorry: too busy", remoteText(s, err))
	})
}

func TestStructsWithLargeFieldsArriveWhole(t *testing.T) {
	type picture struct {
		Pixels  []byte
		Caption string
		Number  int
	}
	s, svc := newScene(t), new(rpc.Service)
	once, twice := rpc.Method[picture, picture]("once"), rpc.Stream[picture, picture]("twice")
	once.Handle(svc, func(_ context.Context, p picture) (picture, error) { return p, nil })
	twice.Handle(svc, func(_ context.Context, p picture, send func(picture) error) error {
		return errors.Join(send(p), send(p))
	})
	s.serve(svc)
	c := s.client()
	for _, size := range []int{1000, 20_000, 3 << 20} {
		sent := picture{bytes.Repeat([]byte{1, 2, 3}, size/3), strings.Repeat("é", size/2), size}
		got := append(proctest.Must(collect(twice.Call(s.ctx, c, sent))), proctest.Must(once.Call(s.ctx, c, sent)))
		assert.True(t, reflect.DeepEqual([]picture{sent, sent, sent}, got), "%d bytes", size)
	}
}

func TestMistakesGetAnAnswer(t *testing.T) {
	eachTarget(t, func(s *scene, to rpc.Target) {
		_, err := rpc.Method[int, int]("subtract").Call(s.ctx, to, 1)
		assert.ErrorIs(s, err, rpc.ErrNoMethod)
		assert.ErrorContains(s, err, `"subtract" is not among those served: add, busy, count`)
		_, err = collect(rpc.Stream[int, int]("subtract").Call(s.ctx, to, 1))
		assert.ErrorIs(s, err, rpc.ErrNoMethod)

		_, err = rpc.Method[int, int](count).Call(s.ctx, to, 1)
		assert.ErrorIs(s, err, rpc.ErrNoMethod)
		assert.ErrorContains(s, err, "is a stream")
		_, err = collect(rpc.Stream[pair, int](add).Call(s.ctx, to, pair{}))
		assert.ErrorIs(s, err, rpc.ErrNoMethod)
		assert.ErrorContains(s, err, "is a method")

		_, err = rpc.Method[string, int](add).Call(s.ctx, to, "two")
		assert.ErrorIs(s, err, fs.ErrInvalid)
		assert.Contains(s, remoteText(s, err), "the request does not fit rpc_test.pair")
		_, err = collect(rpc.Stream[string, int](count).Call(s.ctx, to, "two"))
		assert.Contains(s, remoteText(s, err), "the request does not fit int")

		var undecodable *mailbox.DecodeError
		_, err = rpc.Method[pair, pair](add).Call(s.ctx, to, pair{1, 1})
		assert.ErrorAs(s, err, &undecodable)
		_, err = collect(rpc.Stream[int, pair](count).Call(s.ctx, to, -1))
		assert.ErrorAs(s, err, &undecodable)

		assert.ErrorIs(s, errorOf(rpc.Method[chan int, int](add).Call(s.ctx, to, make(chan int))), fs.ErrInvalid)
		assert.ErrorIs(s, errorOf(collect(rpc.Stream[chan int, int](count).Call(s.ctx, to, make(chan int)))), fs.ErrInvalid)
		s.works(to)
	})
}

func TestPanicReachesTheCallerAndItsStackIsLogged(t *testing.T) {
	s, svc, log := newScene(t), standard(), logged(t)
	leave := rpc.Method[int, int]("leave")
	leave.Handle(svc, func(context.Context, int) (int, error) {
		runtime.Goexit()
		return 0, nil
	})
	burst := rpc.Stream[int, int]("burst")
	burst.Handle(svc, func(_ context.Context, n int, send func(int) error) error {
		panic(fmt.Sprint("after ", n, " ", sendCount(n, send)))
	})
	s.serve(svc, rpc.Limit(1))
	c := s.client()

	_, err := crash.Call(s.ctx, c, "boom")
	assert.Equal(t, "handler panicked: boom", remoteText(t, err))
	assert.Contains(t, log(), `"crash": handler panicked: boom`)
	assert.Contains(t, log(), "rpc/main_test.go:", "the stack")

	items, err := collect(burst.Call(s.ctx, c, 2))
	assert.Equal(t, upTo(2), items)
	assert.Equal(t, "handler panicked: after 2 <nil>", remoteText(t, err))

	assert.Contains(t, remoteText(t, errorOf(leave.Call(s.ctx, c, 0))), "runtime.Goexit")
	s.works(c)
}

func TestErrorsKeepTheirIdentity(t *testing.T) {
	known := []error{
		errBusy, io.EOF, io.ErrUnexpectedEOF, io.ErrClosedPipe, io.ErrNoProgress, io.ErrShortBuffer, io.ErrShortWrite,
		fs.ErrInvalid, fs.ErrPermission, fs.ErrExist, fs.ErrNotExist, fs.ErrClosed, fs.SkipDir, fs.SkipAll,
		context.Canceled, context.DeadlineExceeded, errors.ErrUnsupported, mailbox.ErrTooLarge,
	}
	// These are about a call that the handler made, and must not pass for news of this one.
	foreign := []error{rpc.ErrNoMethod, mailbox.ErrGone, mailbox.ErrPeerDied}
	all := append([]error{
		errorOf(os.Open("/no/such/file")), errors.Join(errBusy, io.EOF), errors.New(""),
		errors.New(`["io.EOF"] is only text`), errors.New("[so is this"), errors.New(" and\nthis "),
	}, append(known, foreign...)...)

	s, svc, runs := newScene(t), new(rpc.Service), make(chan int, 2*len(all)+1)
	fail, failStream := rpc.Method[int, int]("fail"), rpc.Stream[int, int]("fail stream")
	fail.Handle(svc, func(_ context.Context, i int) (int, error) { runs <- i; return 0, all[i] })
	failStream.Handle(svc, func(_ context.Context, i int, _ func(int) error) error { runs <- i; return all[i] })
	s.serve(svc)
	c := s.client()
	for i, sent := range all {
		for _, got := range []error{errorOf(fail.Call(s.ctx, c, i)), errorOf(collect(failStream.Call(s.ctx, c, i)))} {
			assert.Equal(t, sent.Error(), remoteText(t, got))
			for _, target := range known {
				assert.Equal(t, errors.Is(sent, target), errors.Is(got, target), "whether %q is %q", sent, target)
			}
			for _, target := range foreign {
				assert.NotErrorIs(t, got, target)
			}
		}
	}
	assert.Len(t, runs, 2*len(all), "no error makes a call run again")
}

func TestMisuseOfDeclarationsPanics(t *testing.T) {
	svc, handle := standard(), func(context.Context, int) (int, error) { return 0, nil }
	assert.PanicsWithValue(t, `rpc: "add" has a handler already`, func() { rpc.Method[int, int](add).Handle(svc, handle) })
	assert.Panics(t, func() { rpc.Method[int, int](count).Handle(svc, handle) })
	assert.Panics(t, func() { rpc.Method[int, int]("").Handle(svc, handle) })
	assert.Panics(t, func() { rpc.Method[int, int]("new").Handle(svc, nil) })
	assert.Panics(t, func() { rpc.Stream[int, int]("new").Handle(svc, nil) })

	assert.NotPanics(t, func() { rpc.RegisterError("test.Busy", errBusy) })
	assert.Panics(t, func() { rpc.RegisterError("test.Busy", io.EOF) })
	assert.Panics(t, func() { rpc.RegisterError("rpc.ErrNoMethod", io.EOF) })
	assert.Panics(t, func() { rpc.RegisterError("", io.EOF) })
	assert.Panics(t, func() { rpc.RegisterError("test.Nil", nil) })
}

func TestBadArgumentsAreRefused(t *testing.T) {
	s := newScene(t)
	for _, opt := range []rpc.Option{rpc.Limit(0), rpc.Grace(-1), rpc.TaskTimeout(-1), rpc.MaxSize(0), rpc.MaxSize(1<<30 + 1), rpc.Perm(0o400)} {
		assert.ErrorIs(t, standard().Serve(s.ctx, service, opt), fs.ErrInvalid)
		assert.ErrorIs(t, errorOf(rpc.NewPool(s.ctx, 1, nil, opt)), fs.ErrInvalid)
		assert.ErrorIs(t, errorOf(add.Call(s.ctx, rpc.NewClient(service, opt), pair{})), fs.ErrInvalid)
	}
	for _, name := range []string{"", "a/b", ".a"} {
		assert.ErrorIs(t, standard().Serve(s.ctx, name), fs.ErrInvalid)
		assert.ErrorIs(t, errorOf(add.Call(s.ctx, rpc.NewClient(name), pair{})), fs.ErrInvalid)
	}
	assert.ErrorIs(t, errorOf(rpc.NewPool(s.ctx, 0, nil)), fs.ErrInvalid)
	for _, to := range []rpc.Target{nil, (*rpc.Client)(nil), (*rpc.Pool)(nil)} {
		assert.ErrorIs(t, errorOf(add.Call(s.ctx, to, pair{})), fs.ErrInvalid)
		assert.ErrorIs(t, errorOf(collect(count.Call(s.ctx, to, 1))), fs.ErrInvalid)
	}
	assert.ErrorIs(t, errorOf(collect(add.Map(s.ctx, nil, nil))), fs.ErrInvalid)
}

func TestMaxSizeCountsOnlyTheValue(t *testing.T) {
	const limit = 100
	s, svc := newScene(t), standard()
	blobs := rpc.Stream[[]int, []byte]("blobs")
	blobs.Handle(svc, func(_ context.Context, sizes []int, send func([]byte) error) error {
		return errors.Join(send(make([]byte, sizes[0])), send(make([]byte, sizes[1])))
	})
	s.serve(svc, rpc.MaxSize(limit))
	c := s.client()
	for _, to := range []rpc.Target{c, s.pool(1, nil, rpc.MaxSize(limit))} {
		assert.NoError(t, errorOf(echo.Call(s.ctx, to, make([]byte, limit))))
		assert.ErrorIs(t, errorOf(echo.Call(s.ctx, to, make([]byte, limit+1))), mailbox.ErrTooLarge)
		assert.ErrorIs(t, errorOf(echo.Call(s.ctx, to, make([]byte, 1<<20))), mailbox.ErrTooLarge)
		_, err := double.Call(s.ctx, to, strings.Repeat("a", limit))
		assert.ErrorIs(t, err, mailbox.ErrTooLarge)
		assert.Contains(t, remoteText(t, err), "cannot send the result")
		s.works(to)
	}
	items, err := collect(blobs.Call(s.ctx, c, []int{limit, limit + 1}))
	assert.Len(t, items, 1)
	assert.ErrorIs(t, err, mailbox.ErrTooLarge)
}

func TestHandlersContextFollowsTheCaller(t *testing.T) {
	eachTarget(t, func(s *scene, to rpc.Target) {
		ctx, giveUp := context.WithCancel(s.ctx)
		called := begin(ctx, hold, to, s.watched(job{}))
		first := s.expect("started")[0]
		giveUp()
		assert.ErrorIs(s, <-called, context.Canceled)
		s.expect("ended")
		assert.Equal(s, first, proctest.Must(pid.Call(s.ctx, to, struct{}{})), "the process was not replaced")
		assert.ErrorIs(s, errorOf(hold.Call(proctest.Soon(s), to, job{})), context.DeadlineExceeded)
		assert.ErrorIs(s, errorOf(crash.Call(proctest.Cancelled(), to, "exit")), context.Canceled)
		assert.Equal(s, first, proctest.Must(pid.Call(s.ctx, to, struct{}{})), "the cancelled call did not run")
	})
}

func TestHandlersContextHasTheDeadlineAndTheServersValues(t *testing.T) {
	type key struct{}
	s, svc := newScene(t), new(rpc.Service)
	describe := rpc.Method[int, time.Time]("describe")
	describe.Handle(svc, func(ctx context.Context, _ int) (time.Time, error) {
		assert.Equal(t, "value", ctx.Value(key{}))
		assert.NoError(t, ctx.Err())
		deadline, _ := ctx.Deadline()
		return deadline, nil
	})
	s.ctx = context.WithValue(s.ctx, key{}, "value")
	s.serve(svc)
	ctx, cancel := context.WithTimeout(context.Background(), 24*time.Hour)
	defer cancel()
	deadline, err := describe.Call(ctx, s.client(), 0)
	require.NoError(t, err)
	assert.WithinDuration(t, time.Now().Add(24*time.Hour), deadline, proctest.Patience)
}

// Programs that do not use this package rely on these forms.
func TestRequestsAndFailuresHaveTheDocumentedForm(t *testing.T) {
	s := newScene(t)
	s.serve(standard())
	m := proctest.Must(mailbox.Open[any](s.ctx, service))
	s.closeLater(m)
	call := func(request ...any) (int, error) { return mailbox.Call[int, any](s.ctx, m, request) }

	assert.Equal(t, 3, proctest.Must(call("add", map[string]int{"A": 1, "B": 2})))
	assert.Equal(t, 0, proctest.Must(call("add", nil)))
	assert.Equal(t, `["test.Busy"] sorry: too busy`, remoteText(t, errorOf(call("busy", nil))))

	// Other encoders may write a length in more bytes than it needs.
	for _, header := range []string{"\xdc\x00\x02\xd9\x03", "\xdd\x00\x00\x00\x02\xda\x00\x03", "\x92\xdb\x00\x00\x00\x03"} {
		assert.Equal(t, 9, proctest.Must(mailbox.Call[int, any](s.ctx, m, msgpack.RawMessage(header+"add\x81\xa1A\x09"))))
	}
	for _, malformed := range []string{"\x92", "\x92\xa9add\xc0", "\xdc\x00"} {
		assert.NotEmpty(t, remoteText(t, errorOf(mailbox.Call[int, any](s.ctx, m, msgpack.RawMessage(malformed)))))
	}

	const name = "mine.stream-0123456789abcdef"
	items := proctest.Must(mailbox.Create[int](name, 10))
	s.closeLater(items)
	require.NoError(t, errorOf(call("count", name, 3)))
	require.NoError(t, items.Seal())
	assert.Equal(t, upTo(3), proctest.Must(collect(items.All(s.ctx))))
	assert.Contains(t, remoteText(t, errorOf(call("count", service, 3))), "must end in .stream-")

	for _, bad := range []any{nil, 7, "add", map[string]int{"add": 1}, []any{}, []any{"add"}, []any{1, 2}, []any{"count", 1, 2}, []any{"add", "", "", 1}} {
		_, err := mailbox.Call[int](s.ctx, m, bad)
		assert.Contains(t, remoteText(t, err), `["fs.ErrInvalid"] invalid argument: this is a service`, "%v", bad)
		require.NoError(t, m.Send(s.ctx, bad))
	}
	s.works(s.client())
}
