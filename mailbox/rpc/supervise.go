package rpc

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os/exec"
	"sync"
	"time"

	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
)

const (
	// A worker that ends sooner than this without having had a call, or never gets
	// ready, is replaced only after a delay, which doubles each time.
	shortLife  = time.Second
	firstDelay = 25 * time.Millisecond
	mostDelay  = 2 * time.Second
	// mostFailures is how many starts must fail in a row before that is reported.
	mostFailures = 4
)

// supervise keeps one worker running until the pool closes. It sends the outcome
// of the first start to started, and gives up if that failed.
func (p *Pool) supervise(started chan<- error) {
	w, err := p.start()
	started <- err
	var delay time.Duration
	for w != nil {
		born := time.Now()
		if p.employ(w); w.used || time.Since(born) > shortLife {
			delay = 0
		} else {
			delay = longer(delay)
		}
		w = p.replace(delay)
	}
}

func longer(delay time.Duration) time.Duration { return min(max(2*delay, firstDelay), mostDelay) }

// employ offers a worker to calls, and returns when it has exited.
func (p *Pool) employ(w *worker) {
	p.release(w)
	select {
	case <-w.exited:
	case <-p.open.Done():
		_ = w.inbox.Seal() // the worker exits when it has drained its inbox
		w.stopWithin(p.grace)
	}
	p.withdraw(w)
	_ = w.inbox.Close()
}

// replace starts workers until one is ready, or returns nil once the pool closes.
func (p *Pool) replace(delay time.Duration) *worker {
	for failures := 0; p.open.Err() == nil && !within(delay, p.open.Done()); delay = longer(delay) {
		w, err := p.start()
		if err == nil {
			if failures >= mostFailures {
				p.countFailing(-1, nil)
			}
			return w
		}
		if failures++; failures == mostFailures && p.open.Err() == nil {
			log.Printf("pipepost: a pool cannot replace a worker, and will keep trying: %v", err)
			p.countFailing(1, err)
		}
	}
	return nil
}

// start returns a new worker once it is ready.
func (p *Pool) start() (*worker, error) {
	inbox, err := p.createInbox("")
	if err != nil {
		return nil, err
	}
	w := &worker{
		endpoint: endpoint{inbox: inbox, name: "pool", dir: p.dir, perm: p.perm},
		exited:   make(chan struct{}), discarded: make(chan struct{}),
	}
	if err = p.launch(w); err == nil {
		err = w.awaitReady(p.open)
	}
	if err != nil {
		_ = inbox.Close()
		return nil, err
	}
	return w, nil
}

func (p *Pool) launch(w *worker) error {
	p.commandMu.Lock()
	defer p.commandMu.Unlock()
	if w.cmd = p.command(); w.cmd == nil || w.cmd.Process != nil {
		return errs.Invalid("command must return a new exec.Cmd each time")
	}
	w.cmd.Env = append(w.cmd.Environ(), workerSettings{p.dir, p.maxSize}.variable())
	if w.cmd.WaitDelay == 0 { // or a stray process that has the worker's output could hold up the pool
		w.cmd.WaitDelay = exitTime
	}
	startInOwnGroup(w.cmd)
	if err := link.Start(w.cmd, link.Handles{inboxKey: w.inbox.AsOwner()}); err != nil {
		return fmt.Errorf("cannot start a worker: %w", cause(err))
	}
	go w.reap()
	return nil
}

// A worker is a pool's view of one of its processes.
type worker struct {
	endpoint
	cmd *exec.Cmd

	exited    chan struct{} // closed once cmd.ProcessState is set
	discarded chan struct{} // closed once the pool and its calls are done with the inbox
	withdrawn bool          // guarded by the pool's mu
	used      bool          // it has had a call; written by the call that holds it

	mu    sync.Mutex
	ended bool // its process id may be another's from now on
}

// String says how a worker that has exited ended.
func (w *worker) String() string {
	return fmt.Sprintf("worker %d: %v", w.cmd.Process.Pid, w.cmd.ProcessState)
}

// pingRequest names no method. A worker says so once it has no other call to run.
var pingRequest = append(appendHeader(nil, "", ""), msgpcode.Nil)

// ping returns nil once the worker is serving and is not busy.
func (w *worker) ping(ctx context.Context) error {
	if _, err := mailbox.Call[raw](ctx, w.inbox, pingRequest); !answered(err) {
		return cause(err)
	}
	return nil
}

// awaitReady is ping for a new worker. If it fails, the worker has exited.
func (w *worker) awaitReady(ctx context.Context) error {
	err := w.ping(ctx)
	if errors.Is(err, mailbox.ErrGone) || errors.Is(err, mailbox.ErrPeerDied) {
		w.stopWithin(exitTime)
		return fmt.Errorf("a worker ended before it was ready (%v); %s", w, advice)
	} else if err != nil {
		w.stopWithin(0)
	}
	return err
}

// stopWithin waits for the worker to exit, and kills it once the time is up.
func (w *worker) stopWithin(limit time.Duration) {
	if !within(limit, w.exited) {
		w.kill()
		<-w.exited
	}
}

func (w *worker) kill() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.ended {
		killTree(w.cmd.Process.Pid)
	}
}

// reap waits for the worker to exit, and kills what it has left in its group.
func (w *worker) reap() {
	defer close(w.exited)
	reapChild(w.cmd, func(idIsKept bool) {
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.ended = true; idIsKept {
			killGroup(w.cmd.Process.Pid)
		}
	})
}
