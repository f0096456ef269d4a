package link_test

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/sync"
)

const service = "service"

func listen(t testing.TB, opts ...link.Option) *link.Listener {
	t.Helper()
	l, err := link.Listen(service, opts...)
	require.NoError(t, err)
	return closeLater(t, l)
}

func dial(t testing.TB, opts ...link.Option) *link.Link {
	t.Helper()
	l, err := link.Dial(proctest.Context(t), service, opts...)
	require.NoError(t, err)
	return closeLater(t, l)
}

func accept(t testing.TB, listener *link.Listener) *link.Link {
	t.Helper()
	l, err := listener.Accept(proctest.Context(t))
	require.NoError(t, err)
	return closeLater(t, l)
}

func entries(dir string) []string { return proctest.Must(fs.Glob(os.DirFS(dir), "*")) }

// server listens once it is told to, echoes, and lists its leaks when told again.
var server = proctest.NewRole("server", func(args []string) {
	proctest.Hear()
	listener, err := link.Listen(service, link.Dir(args[0]))
	if errors.Is(err, fs.ErrExist) {
		proctest.Say("in use")
		return
	}
	proctest.Check(err)
	go func() {
		for {
			go func(l *link.Link) {
				defer l.Close()
				_ = echo(l)
			}(proctest.Must(listener.Accept(background)))
		}
	}()
	leaks := proctest.WatchLeaks()
	proctest.Say("listening")
	proctest.Hear()
	proctest.Say(leaks())
})

func startServer(t *testing.T, dir string) *proctest.Child {
	return server.Start(t, nil, dir).Tell().Expect("listening")
}

// client sends its argument, and then waits to be killed unless told to exit.
var client = proctest.NewRole("client", func(args []string) {
	proctest.Check(proctest.Must(link.Dial(background, service, link.Dir(args[0]))).Send(background, args[1]))
	if args[1] != "exit" {
		proctest.Hear()
	}
})

func TestScenarioStartUpOrderNeedsSleeps(t *testing.T) {
	proctest.NoLeaks(t)
	dir, ctx := link.Dir(t.TempDir()), proctest.Context(t)
	rounds := 300
	if sys.Portable {
		rounds = 30 // a dialer that comes first looks for the name only five times a second
	}
	for round := range rounds {
		var listener *link.Listener
		call := func(ctx context.Context) error {
			l, err := link.Dial(ctx, service, dir)
			if err != nil {
				return err
			}
			return errors.Join(l.Send(ctx, round), l.Close())
		}
		var called func() error
		switch round % 3 {
		case 0:
			listener = listen(t, dir)
			called = start(t, func() error { return call(ctx) })
		case 1:
			called, listener = blocked(ctx, t, call), listen(t, dir)
		default:
			called, listener = start(t, func() error { return call(ctx) }), listen(t, dir)
		}
		l := accept(t, listener)
		expect(t, l, round)
		require.NoError(t, errors.Join(called(), l.Close(), listener.Close()))
	}
}

func TestScenarioALeakForEveryClientOrFailedOpen(t *testing.T) {
	proctest.NoLeaks(t)
	dir := t.TempDir()
	child := startServer(t, dir)
	before := entries(dir)
	for range 1000 {
		l, err := link.Dial(background, service, link.Dir(dir))
		require.NoError(t, err)
		expectEcho(t, l)
		require.NoError(t, l.Close())
		require.ErrorIs(t, errOf(link.Listen(service, link.Dir(dir))), fs.ErrExist)
	}
	require.Equal(t, before, entries(dir))
	child.Tell().Expect("[]")
}

func TestScenarioDeathNoticeComesLate(t *testing.T) {
	dir := t.TempDir()
	listener := listen(t, link.Dir(dir))
	doomed := client.Start(t, nil, dir, "doomed")
	fromDoomed := accept(t, listener)
	expect(t, fromDoomed, "doomed")
	client.Start(t, nil, dir, "other")
	other := accept(t, listener)
	expect(t, other, "other")
	notice := blocked(t.Context(), t, func(ctx context.Context) error { return fromDoomed.Receive(ctx, new(any)) })
	doomed.Kill()
	require.Same(t, io.EOF, notice())
	require.ErrorIs(t, other.Receive(proctest.Soon(t), new(any)), context.DeadlineExceeded)

	dir = t.TempDir()
	child := startServer(t, dir)
	l := dial(t, link.Dir(dir))
	child.Stop()
	send(t, l, "request")
	child.Kill()
	expectEOF(t, l)
	require.ErrorIs(t, l.Send(t.Context(), "again"), io.ErrClosedPipe)
}

func TestScenarioLastMessageLostOnClose(t *testing.T) {
	dir := t.TempDir()
	listener := listen(t, link.Dir(dir))
	const clients = 10
	for range clients {
		client.Start(t, nil, dir, "exit").Wait()
	}
	for range clients {
		l := accept(t, listener)
		expect(t, l, "exit")
		expectEOF(t, l)
	}
}

func TestScenarioSecondOwnerTakesTheNameSilently(t *testing.T) {
	dir := t.TempDir()
	first := startServer(t, dir)
	require.ErrorIs(t, errOf(link.Listen(service, link.Dir(dir))), fs.ErrExist)
	var racers []*proctest.Child
	for range 10 {
		racers = append(racers, server.Start(t, nil, dir))
	}
	first.Kill()
	for _, racer := range racers {
		racer.Tell()
	}
	answers := map[string]int{}
	for _, racer := range racers {
		answers[racer.Line()]++
	}
	require.Equal(t, map[string]int{"listening": 1, "in use": 9}, answers)
	expectEcho(t, dial(t, link.Dir(dir)))
}

func awaitDialer(t *testing.T, dir string) {
	proctest.Until(t, "a dialer has made its FIFOs", func() bool {
		return len(proctest.Must(fs.Glob(os.DirFS(dir), ".draft-*/"+names.ReturnFile))) > 0
	})
}

func TestScenarioFilesLeftAfterACrash(t *testing.T) {
	dir := t.TempDir()
	child := startServer(t, dir)
	child.Stop()
	dialer := client.Start(t, nil, dir, "waits")
	awaitDialer(t, dir)
	dialer.Kill()
	child.Kill()
	require.NotEmpty(t, entries(dir))
	require.NoError(t, proctest.Must(link.Listen("another", link.Dir(dir))).Close())
	require.Empty(t, entries(dir))
}

func TestDialOutlastsAListenerThatDiesBeforeItAnswers(t *testing.T) {
	dir := t.TempDir()
	child := startServer(t, dir)
	child.Stop()
	require.ErrorIs(t, errOf(link.Dial(proctest.Soon(t), service, link.Dir(dir))), context.DeadlineExceeded)
	dialer := client.Start(t, nil, dir, "exit")
	awaitDialer(t, dir)
	child.Kill()
	expect(t, accept(t, listen(t, link.Dir(dir))), "exit")
	dialer.Wait()
}

func TestDialWaitsOnlyOnceTheBacklogIsFull(t *testing.T) {
	dir := link.Dir(t.TempDir())
	listener := listen(t, dir)
	const backlog = 128
	for n := range backlog + 1 { // the listener holds one more in its hand
		send(t, dial(t, dir), n)
	}
	require.ErrorIs(t, errOf(link.Dial(proctest.Soon(t), service, dir)), context.DeadlineExceeded)
	for n := range backlog + 1 {
		expect(t, accept(t, listener), n)
	}
	send(t, dial(t, dir), "the one that gave up is not accepted")
	expect(t, accept(t, listener), "the one that gave up is not accepted")
}

func TestListenerClose(t *testing.T) {
	proctest.NoLeaks(t)
	dir := t.TempDir()
	listener := listen(t, link.Dir(dir))
	require.ErrorIs(t, errOf(listener.Accept(proctest.Soon(t))), context.DeadlineExceeded)
	near := dial(t, link.Dir(dir))
	require.ErrorIs(t, errOf(listener.Accept(proctest.Cancelled())), context.Canceled)
	far, unaccepted := accept(t, listener), dial(t, link.Dir(dir))
	require.NoError(t, errors.Join(listener.Close(), listener.Close()))
	require.ErrorIs(t, errOf(listener.Accept(proctest.Context(t))), fs.ErrClosed)
	expectEOF(t, unaccepted)
	send(t, near, "still open")
	expect(t, far, "still open")
	require.ErrorIs(t, errOf(link.Dial(proctest.Soon(t), service, link.Dir(dir))), context.DeadlineExceeded)
	require.Empty(t, entries(dir))

	listener = listen(t, link.Dir(dir))
	accepting := blocked(t.Context(), t, func(ctx context.Context) error { return errOf(listener.Accept(ctx)) })
	require.NoError(t, listener.Close())
	require.ErrorIs(t, accepting(), fs.ErrClosed)
}

func TestBadNamesAndOtherKindsAreRefused(t *testing.T) {
	proctest.NoLeaks(t)
	dir := t.TempDir()
	closeLater(t, proctest.Must(sync.OpenMutex("mutex", sync.Dir(dir))))
	for name, want := range map[string]error{"": fs.ErrInvalid, "a/b": fs.ErrInvalid, "..": fs.ErrInvalid, "mutex": sync.ErrMismatch} {
		require.ErrorIs(t, errOf(link.Listen(name, link.Dir(dir))), want)
		require.ErrorIs(t, errOf(link.Dial(proctest.Context(t), name, link.Dir(dir))), want)
	}
}

func TestListenerHasThePermissionsAskedFor(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o077))
	for want, opts := range map[fs.FileMode][]link.Option{0o600: nil, 0o660: {link.Perm(0o660)}} {
		dir := t.TempDir()
		listen(t, append(opts, link.Dir(dir))...)
		require.Equal(t, want, proctest.Must(os.Stat(filepath.Join(dir, service, names.PipeFile))).Mode().Perm())
	}
}
