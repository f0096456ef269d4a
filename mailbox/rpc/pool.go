package rpc

import (
	"cmp"
	"container/list"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os/exec"
	"slices"
	"sync"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
)

// Invariants:
//   - Each worker has an inbox of its own, so the pool knows which process has
//     which call. Calls wait for a worker here, in the order of their arrival.
//   - A worker that is ready is either in idle or held by one call. A call that was
//     given up keeps its worker until the handler returns or the worker is killed.
//   - A worker that has exited is never made idle. Its inbox stays open until its
//     holder lets go, since it may have answered just before it exited.
//   - A call goes to a second worker only if the first never took it.

// A Pool runs calls in worker processes, one call or stream at a time in each. It
// is safe for concurrent use.
type Pool struct {
	config
	size int

	commandMu sync.Mutex // so that command need not be safe for concurrent use
	command   func() *exec.Cmd

	open        context.Context // until Close
	markClosed  context.CancelFunc
	supervisors sync.WaitGroup
	close       func()

	mu      sync.Mutex
	idle    []*worker // the last was busy most lately, so it may not be asleep yet
	waiting list.List // of chan grant
	failing int       // how many workers cannot be replaced
	refusal error     // why no call can get a worker, if none can
}

// A grant ends a call's wait for a worker.
type grant struct {
	worker *worker
	err    error
}

// NewPool starts the workers, and returns once they are ready or says why one
// could not start; ctx bounds only that. Each is a run of what command returns,
// which must be a new [exec.Cmd] each time, for a program that calls
// [Service.ServeIfWorker]. A nil command means [link.Self] with no arguments. Each
// worker gets a process group of its own.
//
// A call whose worker dies gives [mailbox.ErrPeerDied], with the exit status or
// signal in its text, and is not run again. The worker is replaced. If replacements
// keep failing, the pool tries less often, and while it has no worker at all its
// calls fail with the reason.
//
// When a call's context ends, or its [TaskTimeout] passes, the call gives that
// context error and its handler's context ends. A worker that is still busy after
// [Grace] is killed, with its descendants.
func NewPool(ctx context.Context, workers int, command func() *exec.Cmd, opts ...Option) (*Pool, error) {
	p, err := newPool(ctx, workers, command, opts)
	return p, errs.Op("start pool", "", err)
}

func newPool(ctx context.Context, workers int, command func() *exec.Cmd, opts []Option) (*Pool, error) {
	if err := refuseInWorker(); err != nil {
		return nil, err
	}
	c, err := configure(opts)
	switch {
	case err != nil:
		return nil, err
	case workers < 1:
		return nil, errs.Invalid("it has %d workers, and needs 1 or more", workers)
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case command == nil:
		command = func() *exec.Cmd { return link.Self() }
	}
	p := &Pool{config: c, size: workers, command: command}
	p.open, p.markClosed = context.WithCancel(context.Background())
	p.close = sync.OnceFunc(p.shutDown)
	started := make(chan error, workers)
	for range workers {
		p.supervisors.Go(func() { p.supervise(started) })
	}
	for range workers {
		select {
		case err = <-started:
		case <-ctx.Done():
			err = fmt.Errorf("%w before every worker was ready; %s", ctx.Err(), advice)
		}
		if err != nil {
			p.close()
			return nil, err
		}
	}
	return p, nil
}

// Close ends the pool, and returns when no worker is left. Calls that wait for a
// worker, and any later ones, give fs.ErrClosed. Running calls and streams get
// [Grace], and then their workers are killed. Closing again does nothing.
func (p *Pool) Close() error {
	p.close()
	return nil
}

func (p *Pool) shutDown() {
	p.mu.Lock()
	p.markClosed()
	p.refuse(fs.ErrClosed)
	p.mu.Unlock()
	p.supervisors.Wait()
	sweep(p.dir)
}

func (p *Pool) use(ctx context.Context, call func(context.Context, *endpoint) error) error {
	for {
		w, err := p.acquire(ctx)
		if err != nil {
			return err
		}
		if err = p.callWithTimeout(ctx, w, call); answered(err) {
			w.used = true
			p.release(w)
			return err
		}
		if !untaken(err) {
			w.used = true
			return p.fail(w, err)
		}
		p.discard(w)
	}
}

func (p *Pool) callWithTimeout(ctx context.Context, w *worker, call func(context.Context, *endpoint) error) error {
	if p.taskTimeout == 0 {
		return call(ctx, &w.endpoint)
	}
	ctx, cancel := context.WithTimeout(ctx, p.taskTimeout)
	defer cancel()
	return call(ctx, &w.endpoint)
}

// fail ends a call that got no answer, and returns the error for its caller.
func (p *Pool) fail(w *worker, err error) error {
	if !errors.Is(err, mailbox.ErrPeerDied) {
		go p.reclaim(w)
		return err
	}
	w.stopWithin(exitTime)
	p.discard(w)
	if err = fmt.Errorf("%w: %v", err, w); p.open.Err() != nil {
		return fmt.Errorf("%w, while the pool was being closed (%w)", err, fs.ErrClosed)
	}
	return err
}

// reclaim waits until a worker has finished a call that was given up, and kills it
// if that takes longer than the grace.
func (p *Pool) reclaim(w *worker) {
	ctx, cancel := context.WithTimeout(context.Background(), p.grace)
	defer cancel()
	err := w.ping(ctx)
	if err == nil {
		p.release(w)
		return
	}
	if !errors.Is(err, mailbox.ErrSealed) { // as it is during Close, which gives the grace itself
		w.kill()
	}
	p.discard(w)
}

// acquire waits for a worker, which then needs a release or a discard.
func (p *Pool) acquire(ctx context.Context) (*worker, error) {
	p.mu.Lock()
	if err := cmp.Or(p.refusal, ctx.Err()); err != nil {
		p.mu.Unlock()
		return nil, err
	}
	if last := len(p.idle) - 1; last >= 0 {
		w := p.idle[last]
		p.idle = p.idle[:last]
		p.mu.Unlock()
		return w, nil
	}
	granted := make(chan grant, 1)
	place := p.waiting.PushBack(granted)
	p.mu.Unlock()

	select {
	case g := <-granted:
		return g.worker, g.err
	case <-ctx.Done():
	}
	p.mu.Lock()
	p.waiting.Remove(place)
	p.mu.Unlock()
	if len(granted) > 0 { // it came just as ctx ended
		if g := <-granted; g.worker != nil {
			p.release(g.worker)
		}
	}
	return nil, ctx.Err()
}

// release makes a worker available for the next call.
func (p *Pool) release(w *worker) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case w.withdrawn:
		p.discard(w)
	case p.waiting.Len() > 0:
		p.grantFirst(grant{worker: w})
	default:
		p.idle = append(p.idle, w)
	}
}

// discard lets go of a worker that will take no more calls.
func (p *Pool) discard(w *worker) { close(w.discarded) }

// withdraw takes a worker that has exited out of the pool, and waits until no call
// holds it.
func (p *Pool) withdraw(w *worker) {
	p.mu.Lock()
	w.withdrawn = true
	if i := slices.Index(p.idle, w); i >= 0 {
		p.idle = slices.Delete(p.idle, i, i+1)
		p.discard(w)
	}
	p.mu.Unlock()
	<-w.discarded
}

// countFailing changes the count of workers that cannot be replaced. While that is
// all of them, calls fail with err rather than wait.
func (p *Pool) countFailing(change int, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch p.failing += change; {
	case p.open.Err() != nil:
	case p.failing == p.size:
		p.refuse(fmt.Errorf("the pool has no worker left, and cannot start one: %w", err))
	default:
		p.refusal = nil
	}
}

// refuse fails the waiting calls, and later ones. Like grantFirst, it needs mu.
func (p *Pool) refuse(err error) {
	p.refusal = err
	for p.waiting.Len() > 0 {
		p.grantFirst(grant{err: err})
	}
}

func (p *Pool) grantFirst(g grant) { p.waiting.Remove(p.waiting.Front()).(chan grant) <- g }
