package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"time"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/child"
	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/inspect"
	"github.com/pipepost/pipepost/mailbox"
)

// A worker decides what becomes of each message of the work command.
//
// Invariants:
//   - A message is on loan from before its job starts until all of a job that failed
//     has ended. So no two runs of it overlap, and a kill at any point returns it.
//   - It is acknowledged only after its job's output has been written, or after it has
//     been sent to the dead letters. A kill in between repeats the run or the send.
//   - It stays on loan while it waits for a retry. A kill only cuts that wait short.
//   - An attempt is used up by a failure of the job, or by the worker's death. When the
//     worker stops for any other reason, the message returns as it was.
type worker struct {
	runner
	app         *app
	maxAttempts int
	retryDelay  time.Duration
	deadName    string
	tag         bool
	log         jobLog
	progress    *progress
	last        lastAttempts
}

func (w *worker) mustRunAlone(d *delivery) bool {
	return d.Attempt > 1 && d.Attempt == w.maxAttempts && !w.last.expected(d.Value)
}

func (w *worker) attempt(ctx context.Context, d *delivery) error {
	if d.Attempt > w.maxAttempts { // it may be what kills its workers
		return w.giveUp(ctx, d, "was taken "+count(d.Attempt-1, "time")+" and never finished")
	}
	var stdout, stderr child.Output
	defer stdout.Close()
	defer stderr.Close()
	job := w.job(d.Value)
	job.Env, job.Stdout, job.Stderr = []string{fmt.Sprint("PIPEPOST_ATTEMPT=", d.Attempt)}, &stdout, &stderr
	start := time.Now()
	w.progress.running.Add(1)
	result, err := w.command.Run(ctx, job)
	if w.progress.running.Add(-1); err != nil {
		return w.abandon(d, err)
	}
	// A log that fails stops the worker, but is no reason to run this job again.
	logErr := w.log.record(d, start, result)
	var tagged message
	if w.tag {
		tagged = d.Value
	}
	if err := w.progress.show(&stdout, &stderr, tagged); err != nil {
		return w.abandon(d, err)
	}
	w.remarkIfCutOff(d.Value, result)
	return cmp.Or(w.settle(ctx, d, result), logErr)
}

// abandon stops the worker before it gives the message back, or it could take that again.
func (w *worker) abandon(d *delivery, why error) error {
	w.stop()
	return giveBack(d, why)
}

func (w *worker) settle(ctx context.Context, d *delivery, result child.Result) error {
	switch {
	case result.Succeeded():
		w.progress.done.Add(1)
		return d.Ack()
	case result.Interrupted:
		return w.abandon(d, context.Cause(ctx))
	case errors.Is(result.Fault, child.ErrNotArgument): // no retry could change that
		return w.giveUp(ctx, d, result.Fault.Error())
	}
	why := fmt.Sprintf("%v on attempt %d of %d", failure(result), d.Attempt, w.maxAttempts)
	if d.Attempt == w.maxAttempts {
		return w.giveUp(ctx, d, why)
	}
	if w.progress.retried.Add(1); d.Attempt+1 == w.maxAttempts {
		w.last.expect(d.Value)
	}
	if w.retryDelay == 0 {
		w.remark("%s %s", excerpt(d.Value), why)
		return d.Requeue()
	}
	delay := backoff(w.retryDelay, d.Attempt)
	w.remark("%s %s; trying again in %v", excerpt(d.Value), why, delay)
	d.Value = nil // the mailbox has it, and many may be waiting
	w.later(delay, d.Requeue)
	return nil
}

// backoff returns how long to wait after the given attempt.
func backoff(first time.Duration, attempt int) time.Duration {
	if first > math.MaxInt64>>(attempt-1) {
		return math.MaxInt64
	}
	return first << (attempt - 1)
}

func (w *worker) giveUp(ctx context.Context, d *delivery, why string) error {
	dir, durable := mailbox.Dir(w.app.dir), w.settings.Uses(block.Durable)
	dead, err := mailbox.TryOpen[message](w.deadName, dir)
	if errors.Is(err, fs.ErrNotExist) {
		dead, err = mailbox.Create[message](w.deadName, mailbox.Unbounded, dir, stored(durable),
			mailbox.Perm(w.settings.Perm), mailbox.MaxSize(w.maxSize()), mailbox.MaxBytes(w.settings.MaxBytes))
	}
	if err == nil {
		defer dead.Close()
		err = (&box{Mailbox: dead, name: w.deadName}).send(ctx, w.timeout, d.Value)
	}
	if err == nil && durable {
		err = inspect.Flush(w.app.dir, w.deadName)
	}
	if err != nil {
		return fmt.Errorf("%s %s, but stays in %q: %w", excerpt(d.Value), why, w.name, err)
	}
	err = d.Ack()
	w.remark("%s %s; moved to %q", excerpt(d.Value), why, w.deadName)
	w.progress.dead.Add(1)
	return err
}
