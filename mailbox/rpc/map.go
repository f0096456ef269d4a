package rpc

import (
	"context"
	"iter"
	"sync"
	"time"
)

const (
	// aheadPerWorker is how many requests Map reads beyond the one whose result is
	// due, for each worker. It lets the others go on while one call is slow.
	aheadPerWorker = 16
	// readerTime is how long Map waits for its requests' iterator to return. One that
	// waits for input, as from a channel or a terminal, cannot be interrupted.
	readerTime = 250 * time.Millisecond
)

// Map calls the method in the pool for each request. It yields one result or error
// for each, in the requests' order, and goes on after an error. It keeps every
// worker busy, and reads at most about 16 requests for each worker beyond the
// result that is due, so reqs may be endless. When ctx ends, Map yields its error
// once and stops. Leaving the loop gives up the calls that are still running.
//
// Map ranges over reqs in another goroutine, so that results come even while reqs
// waits for input. It is done with each request before it asks for the next. If the
// loop ends while reqs is waiting, that goroutine stays until reqs yields or returns.
func (m Method[Req, Resp]) Map(ctx context.Context, p *Pool, reqs iter.Seq[Req]) iter.Seq2[Resp, error] {
	return func(yield func(Resp, error) bool) {
		var zero Resp
		if p == nil {
			yield(zero, callError(p, string(m), errNoTarget))
			return
		}
		calling, giveUp := context.WithCancel(ctx)
		run := &mapping[Req, Resp]{
			method: m, pool: p, ctx: calling, read: make(chan struct{}),
			inOrder: make(chan *task[Resp], aheadPerWorker*p.size), unsent: make(chan *task[Resp], p.size),
		}
		go run.readRequests(reqs)
		var callers sync.WaitGroup
		for range p.size {
			callers.Go(run.makeCalls)
		}
		defer func() {
			giveUp()
			callers.Wait()
			if within(readerTime, run.read) && run.panicked != nil {
				panic(run.panicked)
			}
		}()
		for {
			t, err := run.next()
			if err != nil {
				yield(zero, callError(p, string(m), err))
			}
			if t == nil || !yield(t.result, t.err) {
				return
			}
		}
	}
}

// A mapping is one range over the result of Map.
type mapping[Req, Resp any] struct {
	method Method[Req, Resp]
	pool   *Pool
	ctx    context.Context

	inOrder chan *task[Resp] // every task whose result has not been yielded
	unsent  chan *task[Resp]

	read     chan struct{} // closed once the iterator has returned, and these two are set
	panicked any
	cutShort bool // ctx ended before the requests did
}

// A task is one request, and its outcome once done is closed.
type task[Resp any] struct {
	message *buffer
	done    chan struct{}
	result  Resp
	err     error
}

func (r *mapping[Req, Resp]) readRequests(reqs iter.Seq[Req]) {
	defer func() {
		r.panicked = recover() // which belongs in the goroutine of the loop
		close(r.inOrder)
		close(r.read)
	}()
	for req := range reqs {
		t := &task[Resp]{done: make(chan struct{})}
		if t.message, t.err = encodeRequest(string(r.method), "", req); t.err != nil {
			t.err = callError(r.pool, string(r.method), t.err)
		}
		if r.cutShort = !r.put(r.inOrder, t) || !r.put(r.unsent, t); r.cutShort {
			return
		}
	}
}

func (r *mapping[Req, Resp]) put(tasks chan<- *task[Resp], t *task[Resp]) bool {
	select {
	case tasks <- t:
		return r.ctx.Err() == nil
	case <-r.ctx.Done():
		return false
	}
}

func (r *mapping[Req, Resp]) makeCalls() {
	for {
		select {
		case t := <-r.unsent:
			if t.err == nil {
				t.result, t.err = r.method.send(r.ctx, r.pool, t.message)
			}
			t.message = nil
			close(t.done)
		case <-r.ctx.Done():
			return
		}
	}
}

// next waits for the task that is due. It returns nil at the end of the requests,
// and nil with ctx's error if that ends first.
func (r *mapping[Req, Resp]) next() (*task[Resp], error) {
	t, ready := receive(r.ctx, r.inOrder)
	if ready && t == nil && !r.cutShort {
		return nil, nil
	}
	if t != nil {
		receive(r.ctx, t.done)
	}
	if err := r.ctx.Err(); err != nil {
		return nil, err
	}
	return t, nil
}

// receive waits for c or for the end of ctx, and prefers c.
func receive[T any](ctx context.Context, c <-chan T) (v T, ready bool) {
	select {
	case v = <-c:
		return v, true
	default:
	}
	select {
	case v = <-c:
		return v, true
	case <-ctx.Done():
		return v, false
	}
}
