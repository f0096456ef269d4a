package mailbox_test

import (
	"context"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/wait"
	"github.com/pipepost/pipepost/mailbox"
)

// A site is one test's private directory of names.
type site struct {
	t   *testing.T
	ctx context.Context
	dir string
}

func newSite(t *testing.T) *site { return &site{t, proctest.Context(t), t.TempDir()} }

// longSite is parallelSite for a scenario that makes processes or mailboxes by the hundred.
func longSite(t *testing.T) *site {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), 4*proctest.Patience)
	t.Cleanup(cancel)
	return &site{t, ctx, t.TempDir()}
}

func parallelSite(t *testing.T) *site {
	t.Parallel()
	return newSite(t)
}

func soakSite(t *testing.T) *site {
	if os.Getenv("PIPEPOST_SOAK") != "1" {
		t.Skip("set PIPEPOST_SOAK=1 to run it")
	}
	return &site{t, t.Context(), t.TempDir()}
}

// at adds the site's directory to the options.
func (s *site) at(opts ...mailbox.Option) []mailbox.Option {
	return append(slices.Clip(opts), mailbox.Dir(s.dir))
}

// keep requires that a handle was opened, and closes it when the test ends.
func keep[H io.Closer](s *site, h H, err error) H {
	s.t.Helper()
	require.NoError(s.t, err)
	s.t.Cleanup(func() { require.NoError(s.t, h.Close()) })
	return h
}

func create[T any](s *site, name string, capacity int, opts ...mailbox.Option) *mailbox.Mailbox[T] {
	s.t.Helper()
	m, err := mailbox.Create[T](name, capacity, s.at(opts...)...)
	return keep(s, m, err)
}

func open[T any](s *site, name string) *mailbox.Mailbox[T] {
	s.t.Helper()
	m, err := mailbox.TryOpen[T](name, s.at()...)
	return keep(s, m, err)
}

func (s *site) register(name string, capacity int, opts ...mailbox.Option) *mailbox.Process[string] {
	s.t.Helper()
	p, err := mailbox.Register[string](name, capacity, s.at(opts...)...)
	return keep(s, p, err)
}

func receive[T any](s *site, m *mailbox.Mailbox[T]) T {
	s.t.Helper()
	v, err := m.Receive(s.ctx)
	require.NoError(s.t, err)
	return v
}

// briefly returns a context for a call that is expected to time out.
func (s *site) briefly() context.Context {
	ctx, cancel := context.WithTimeout(s.ctx, 5*time.Millisecond)
	s.t.Cleanup(cancel)
	return ctx
}

// files lists the site's directory.
func (s *site) files() (files []string) {
	s.t.Helper()
	entries, err := os.ReadDir(s.dir)
	require.NoError(s.t, err)
	for _, e := range entries {
		files = append(files, e.Name())
	}
	return files
}

// soon bounds a wait for what must happen. It is shorter than a site's context,
// so that the end of the context cannot stand in for a wake that was lost.
const soon = proctest.Patience * 2 / 3

func (s *site) until(what string, holds func() bool) {
	s.t.Helper()
	for deadline := time.Now().Add(soon); !holds(); time.Sleep(500 * time.Microsecond) {
		require.True(s.t, time.Now().Before(deadline), "gave up waiting until %s", what)
	}
}

var self = os.Getpid()

// waiters counts the goroutines of a process that wait to send, to receive or
// for a reply.
func waiters(b *block.Block, pid int) (n int) {
	for e := range wait.Records(b) {
		// A wait for a guard soon passes, but at a rendezvous it is how senders queue.
		lasting := e.List() >= wait.Takers || b.Count == mailbox.Rendezvous
		if who, _ := b.Who(e.Ref()); who == pid && lasting {
			n += e.Goroutines()
		}
	}
	return n
}

// untilWaiting returns once the process waits on any named object of the site.
func (s *site) untilWaiting(pid int) {
	s.t.Helper()
	root, err := names.FindRoot(s.dir)
	require.NoError(s.t, err)
	defer root.Close()
	s.until("a process waits", func() bool {
		return slices.ContainsFunc(s.files(), func(name string) bool {
			b, err := object.View(root, name)
			if err != nil {
				return false
			}
			defer b.Close()
			return waiters(b, pid) > 0
		})
	})
}

// A task is a call that runs in the background.
type task struct {
	t    *testing.T
	done chan struct{}
	text string
	err  error
}

func (s *site) fetch(call func() (string, error)) *task {
	k := &task{t: s.t, done: make(chan struct{})}
	go func() {
		defer close(k.done)
		k.text, k.err = call()
	}()
	return k
}

func (s *site) begin(call func() error) *task {
	return s.fetch(func() (string, error) { return "", call() })
}

func (k *task) wait() error {
	k.t.Helper()
	select {
	case <-k.done:
	case <-time.After(soon):
		require.FailNow(k.t, "a call is still waiting")
	}
	return k.err
}

func (k *task) succeeds() {
	k.t.Helper()
	require.NoError(k.t, k.wait())
}

func (k *task) gives(label string) {
	k.t.Helper()
	k.succeeds()
	require.Equal(k.t, label, labelOf(k.text))
}

func (k *task) fails(want error) {
	k.t.Helper()
	require.ErrorIs(k.t, k.wait(), want)
}

func (k *task) stillWaits() {
	k.t.Helper()
	select {
	case <-k.done:
		require.FailNow(k.t, "a call returned too early", "with %q, %v", labelOf(k.text), k.err)
	default:
	}
}

// errorOf drops a call's value.
func errorOf[T any](_ T, err error) error { return err }

// requireCause requires the sentinel, and words that name the cause.
func requireCause(t *testing.T, err, sentinel error, words string) {
	t.Helper()
	require.ErrorIs(t, err, sentinel)
	require.Contains(t, strings.ToLower(err.Error()), strings.ToLower(words))
}

func requireAs[E error](t *testing.T, err error) (target E) {
	t.Helper()
	require.ErrorAs(t, err, &target)
	return target
}
