package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/errs"
)

// A timeout limits each single wait of a command.
type timeout struct{ limit time.Duration }

const never = -1

func (t *timeout) addTo(cmd *cobra.Command, waitingFor string) {
	t.limit = never
	addFlag(cmd, &t.limit, parseDuration, "timeout", "", "", "give up after waiting this `time` for "+waitingFor+", such as 5 or 200ms")
}

// wait calls do with a context that ends at the limit. At a limit of 0 that is the
// context of the library's Try calls, so what need not wait still succeeds.
func (t timeout) wait(ctx context.Context, waitingFor string, do func(context.Context) error) error {
	var limited context.Context
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case t.limit == never:
		return interrupted(ctx, do(ctx))
	case t.limit < control.Patience:
		limited = control.Briefly
	default:
		var cancel context.CancelFunc
		limited, cancel = context.WithTimeout(ctx, t.limit)
		defer cancel()
	}
	err := do(limited)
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
