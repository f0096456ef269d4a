package rpc_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"log"
	"os"
	"os/exec"
	"os/signal"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/mailbox/rpc"
)

// forgetVariable makes a child leave out ServeIfWorker.
const forgetVariable = "PIPEPOST_TEST_FORGET"

func TestMain(m *testing.M) {
	rpc.RegisterError("test.Busy", errBusy)
	if os.Getenv(forgetVariable) == "" {
		standard().ServeIfWorker()
	}
	proctest.Main(m)
}

var errBusy = errors.New("too busy")

type pair struct{ A, B int }

// A job is a request that tells the test how far its handler has come.
type job struct {
	Reports  string // the mailbox for that, if any
	Stubborn bool   // the handler ignores its context
	Children bool   // and first starts processes
	Items    int    // that a stream sends before it waits
}

// A report is "started" or "ended", and the processes that it is about.
type report struct {
	What string
	PIDs []int
}

// The methods of the standard service, which every server and worker here has.
var (
	add      = rpc.Method[pair, int]("add")
	echo     = rpc.Method[[]byte, []byte]("echo")
	double   = rpc.Method[string, string]("double")
	pid      = rpc.Method[struct{}, int]("pid")
	busy     = rpc.Method[struct{}, int]("busy")
	crash    = rpc.Method[string, int]("crash")
	hold     = rpc.Method[job, int]("hold")
	nested   = rpc.Method[pair, int]("nested")
	record   = rpc.Method[entry, int]("record")
	count    = rpc.Stream[int, int]("count") // without end, if the request is negative
	holdOpen = rpc.Stream[job, int]("hold open")
)

func standard() *rpc.Service {
	s := new(rpc.Service)
	add.Handle(s, func(_ context.Context, p pair) (int, error) { return p.A + p.B, nil })
	echo.Handle(s, func(_ context.Context, b []byte) ([]byte, error) { return b, nil })
	double.Handle(s, func(_ context.Context, text string) (string, error) { return text + text, nil })
	pid.Handle(s, func(context.Context, struct{}) (int, error) { return os.Getpid(), nil })
	busy.Handle(s, func(context.Context, struct{}) (int, error) { return 0, fmt.Errorf("sorry: %w", errBusy) })
	crash.Handle(s, func(_ context.Context, how string) (int, error) {
		switch how {
		case "exit":
			os.Exit(7)
		case "kill":
			proctest.Check(syscall.Kill(os.Getpid(), syscall.SIGKILL))
			select {}
		}
		panic(how)
	})
	hold.Handle(s, func(ctx context.Context, j job) (int, error) { return 0, j.run(ctx) })
	nested.Handle(s, func(ctx context.Context, p pair) (int, error) {
		inner, err := rpc.NewPool(ctx, 1, nil)
		if err != nil {
			return 0, err
		}
		defer inner.Close()
		return add.Call(ctx, inner, p)
	})
	record.Handle(s, recordEntry)
	count.Handle(s, func(_ context.Context, n int, send func(int) error) error { return sendCount(n, send) })
	holdOpen.Handle(s, func(ctx context.Context, j job, send func(int) error) error {
		if err := sendCount(j.Items, send); err != nil {
			return err
		}
		return j.run(ctx)
	})
	return s
}

func sendCount(n int, send func(int) error) (err error) {
	for i := 0; i != n && err == nil; i++ {
		err = send(i)
	}
	return err
}

// run waits until ctx ends.
func (j job) run(ctx context.Context) error {
	pids := []int{os.Getpid()}
	if j.Children {
		// The portable back end cannot find a descendant that has left the process group.
		for _, attr := range []*syscall.SysProcAttr{nil, {Setsid: !sys.Portable}} {
			child := exec.Command("sleep", "60")
			child.SysProcAttr = attr
			proctest.Check(child.Start())
			pids = append(pids, child.Process.Pid)
		}
	}
	if j.report("started", pids); j.Stubborn {
		time.Sleep(2 * proctest.Patience)
	}
	<-ctx.Done()
	j.report("ended", pids)
	return ctx.Err()
}

func (j job) report(what string, pids []int) {
	if m, err := mailbox.TryOpen[report](j.Reports); err == nil { // else nobody is asking
		defer m.Close()
		_ = m.Send(context.Background(), report{what, pids})
	}
}

// A scene is a test with a directory of its own, which must leave nothing behind.
type scene struct {
	*testing.T
	ctx     context.Context
	dir     string
	reports *mailbox.Mailbox[report]
}

const service = "svc"

func newScene(t *testing.T) *scene {
	proctest.NoLeaks(t)
	s := &scene{T: t, ctx: proctest.Context(t), dir: t.TempDir()}
	t.Setenv("PIPEPOST_DIR", s.dir)
	t.Cleanup(func() {
		defer func() { assert.Empty(t, append(s.files("*"), s.files("*/*")...)) }()
		// What a killed process leaves is removed by the next that opens something.
		proctest.Until(t, "no file is left", func() bool {
			require.ErrorIs(t, errorOf(mailbox.TryOpen[int]("nothing")), fs.ErrNotExist)
			return len(s.files("*")) == 0
		})
	})
	return s
}

func (s *scene) files(pattern string) []string {
	return proctest.Must(fs.Glob(os.DirFS(s.dir), pattern))
}

func (s *scene) closeLater(c io.Closer) { s.Cleanup(func() { assert.NoError(s, c.Close()) }) }

// watched makes j report to the test.
func (s *scene) watched(j job) job {
	if j.Reports = "reports"; s.reports == nil {
		s.reports = proctest.Must(mailbox.Create[report](j.Reports, mailbox.Unbounded))
		s.closeLater(s.reports)
	}
	return j
}

// expect requires the next report, and returns its processes.
func (s *scene) expect(what string) []int {
	s.Helper()
	r, err := s.reports.Receive(s.ctx)
	require.NoError(s, err)
	require.Equal(s, what, r.What)
	return r.PIDs
}

// serve runs a service in this process. The function that it returns stops it, and
// gives what Serve did.
func (s *scene) serve(svc *rpc.Service, opts ...rpc.Option) (stop func() error) {
	ctx, cancel := context.WithCancel(s.ctx)
	served := inBackground(func() error { return svc.Serve(ctx, service, opts...) })
	stop = sync.OnceValue(func() error {
		cancel()
		return <-served
	})
	s.Cleanup(func() { assert.NoError(s, stop()) })
	require.NoError(s, proctest.Must(mailbox.Open[int](s.ctx, service)).Close())
	return stop
}

// serverRole serves the standard service, with the given Limit, until SIGTERM.
var serverRole = proctest.NewRole("server", func(args []string) {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	proctest.Check(standard().Serve(ctx, service, rpc.Limit(proctest.Must(strconv.Atoi(args[0])))))
})

func (s *scene) startServer(limit int) *proctest.Child {
	return serverRole.Start(s, nil, strconv.Itoa(limit))
}

func (s *scene) client() *rpc.Client {
	c := rpc.NewClient(service)
	s.closeLater(c)
	return c
}

func (s *scene) pool(workers int, command func() *exec.Cmd, opts ...rpc.Option) *rpc.Pool {
	s.Helper()
	p, err := rpc.NewPool(s.ctx, workers, command, opts...)
	require.NoError(s, err)
	s.closeLater(p)
	return p
}

// awaitQueued waits until n calls are in the service's mailbox.
func (s *scene) awaitQueued(n int) {
	m := proctest.Must(mailbox.Open[int](s.ctx, service))
	defer m.Close()
	proctest.Until(s, "the calls are queued", func() bool { return proctest.Must(m.Stats()).Len == n })
}

func (s *scene) awaitDead(pids ...int) {
	proctest.NeedProc(s)
	for _, pid := range pids {
		proctest.Until(s, fmt.Sprintf("process %d has ended", pid), func() bool { return dead(pid) })
	}
}

// dead counts a zombie as dead, since nobody may be collecting orphans.
func dead(pid int) bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	return err != nil || bytes.Contains(status, []byte("(zombie)")) && bytes.Contains(status, []byte("Threads:\t1\n"))
}

// eachTarget runs a test against the standard service in another process, through
// a client and through a pool.
func eachTarget(t *testing.T, test func(*scene, rpc.Target)) {
	t.Run("client", func(t *testing.T) {
		s := newScene(t)
		s.startServer(8)
		test(s, s.client())
	})
	t.Run("pool", func(t *testing.T) {
		s := newScene(t)
		test(s, s.pool(1, nil))
	})
}

// works requires that a call succeeds.
func (s *scene) works(to rpc.Target) {
	s.Helper()
	sum, err := add.Call(s.ctx, to, pair{2, 3})
	require.NoError(s, err)
	require.Equal(s, 5, sum)
}

func inBackground(do func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- do() }()
	return done
}

// begin makes a call in the background.
func begin[Req, Resp any](ctx context.Context, m rpc.Method[Req, Resp], to rpc.Target, req Req) <-chan error {
	return inBackground(func() error { return errorOf(m.Call(ctx, to, req)) })
}

func errorOf[T any](_ T, err error) error { return err }

// collect returns a stream's items and its error, after which nothing may come.
func collect[T any](stream iter.Seq2[T, error]) (items []T, last error) {
	for item, err := range stream {
		if last != nil {
			panic("the stream went on after an error")
		}
		if last = err; err == nil {
			items = append(items, item)
		}
	}
	return items, last
}

func upTo(n int) (numbers []int) {
	for i := range n {
		numbers = append(numbers, i)
	}
	return numbers
}

func remoteText(t testing.TB, err error) string {
	t.Helper()
	var remote *mailbox.RemoteError
	require.ErrorAs(t, err, &remote)
	return remote.Message
}

// logged takes over the standard logger, and returns a function that gives what it
// has been told so far.
func logged(t testing.TB) func() string {
	var text strings.Builder
	log.SetOutput(&text)
	t.Cleanup(func() { log.SetOutput(os.Stderr) })
	return func() string {
		log.SetOutput(io.Discard) // which also waits for a write in progress
		defer log.SetOutput(&text)
		return text.String()
	}
}
