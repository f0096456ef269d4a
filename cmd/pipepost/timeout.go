package main

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/wait"
)

// A timeout limits each single wait of a command.
type timeout struct{ limit time.Duration }

const never = -1

func (t *timeout) addTo(cmd *cobra.Command, waitingFor string) {
	t.limit = never
	addFlag(cmd, &t.limit, parseDuration, "timeout", "", "", "give up after waiting this `time` for "+waitingFor+", such as 5 or 200ms")
}

// wait calls do with a context that ends at the limit. What need not wait succeeds even
// at a limit of 0.
func (t timeout) wait(ctx context.Context, waitingFor string, do func(context.Context) error) error {
	return t.waitOrTry(ctx, waitingFor, do, nil)
}

// waitOrTry is wait for a call that the library also has a Try form of. That is used if the
// limit is no more than a Try call may take.
func (t timeout) waitOrTry(ctx context.Context, waitingFor string, do func(context.Context) error, try func() error) (err error) {
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case t.limit == never:
		return interrupted(ctx, do(ctx))
	case t.limit < wait.BriefTime && try != nil:
		err = try()
	case t.limit < wait.BriefTime:
		limited, cancel := timeoutOnceAsleep(ctx, wait.BriefTime)
		defer cancel()
		err = do(limited)
	default:
		limited, cancel := context.WithTimeout(ctx, t.limit)
		defer cancel()
		err = do(limited)
	}
	for _, late := range []error{context.DeadlineExceeded, errs.Busy, errs.Empty, errs.Full} {
		if errors.Is(err, late) {
			return t.expired(waitingFor)
		}
	}
	return interrupted(ctx, err)
}

func (t timeout) expired(waitingFor string) error {
	return fmt.Errorf("%w after %v waiting for %s", errTimeout, t.limit, waitingFor)
}

// tryHold adapts a Try call of package sync for waitOrTry.
func tryHold(try func() (bool, error)) func() error {
	return func() error {
		ok, err := try()
		if !ok && err == nil {
			return errs.Busy
		}
		return err
	}
}

// timeoutOnceAsleep is context.WithTimeout, but the time begins when somebody first waits
// for Done. So a busy machine cannot make a call fail that had no need to wait.
func timeoutOnceAsleep(parent context.Context, limit time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(parent)
	start := sync.OnceFunc(func() { time.AfterFunc(limit, func() { cancel(context.DeadlineExceeded) }) })
	return lazyTimeout{ctx, start}, func() { cancel(nil) }
}

type lazyTimeout struct {
	context.Context
	start func()
}

func (c lazyTimeout) Done() <-chan struct{} {
	c.start()
	return c.Context.Done()
}

func (c lazyTimeout) Err() error {
	if errors.Is(context.Cause(c.Context), context.DeadlineExceeded) {
		return context.DeadlineExceeded
	}
	return c.Context.Err()
}
