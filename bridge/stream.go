package bridge

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// durableName names the stream and the consumer of a subject. Names may not hold
// dots, and no two subjects may share one.
func durableName(subject string) string {
	var name strings.Builder
	name.WriteString("pipepost_")
	for _, c := range []byte(subject) {
		switch {
		case c == '.':
			name.WriteByte('_')
		case c == '-', '0' <= c && c <= '9', 'a' <= c && c <= 'z', 'A' <= c && c <= 'Z':
			name.WriteByte(c)
		default:
			fmt.Fprintf(&name, "=%02X", c)
		}
	}
	return name.String()
}

// findStream returns the name of the stream that stores the subject, and creates
// one if there is none.
func (r *route) findStream(ctx context.Context, js jetstream.JetStream) (name string, err error) {
	err = r.ask(ctx, func(ctx context.Context) error {
		name, err = js.StreamNameBySubject(ctx, r.subject)
		if errors.Is(err, jetstream.ErrStreamNotFound) {
			name = durableName(r.subject)
			_, err = js.CreateStream(ctx, jetstream.StreamConfig{
				Name:      name,
				Subjects:  []string{r.subject},
				Retention: jetstream.WorkQueuePolicy,
				Discard:   jetstream.DiscardNew, // should someone add a limit, refuse rather than drop
				Storage:   jetstream.FileStorage,
				Replicas:  r.Replicas,
			})
		}
		return err
	})
	if err != nil {
		return "", setupError(fmt.Errorf("find or create the stream: %w", err))
	}
	return name, nil
}

// A setback is a fault on the NATS side that may pass.
type setback struct{ error }

func (s setback) Unwrap() error { return s.error }

// The codes of JetStream errors that nats.go has no name for.
const (
	codeAccountFull       jetstream.ErrorCode = 10002
	codeServerFull        jetstream.ErrorCode = 10023
	codeInvalidStream     jetstream.ErrorCode = 10052
	codeNotClustered      jetstream.ErrorCode = 10074
	codeStoreFailed       jetstream.ErrorCode = 10077
	codeQueueHasConsumer  jetstream.ErrorCode = 10100
	codeConsumerNameLong  jetstream.ErrorCode = 10102
	codeStreamNeedsLimits jetstream.ErrorCode = 10113
)

// setupError is a setback, unless JetStream refuses in a way that waiting will not
// change.
func setupError(err error) error {
	if refusal, ok := errors.AsType[*jetstream.APIError](err); ok {
		switch refusal.ErrorCode {
		case jetstream.JSErrCodeJetStreamNotEnabled, jetstream.JSErrCodeJetStreamNotEnabledForAccount,
			codeInvalidStream, codeNotClustered, codeQueueHasConsumer, codeConsumerNameLong, codeStreamNeedsLimits:
			return err
		}
	}
	if errors.Is(err, jetstream.ErrNotPullConsumer) {
		return err
	}
	if errors.Is(err, nats.ErrNoResponders) {
		err = fmt.Errorf("%w (is JetStream enabled?)", err)
	}
	return setback{err}
}

const (
	firstPause   = 50 * time.Millisecond
	longestPause = 2 * time.Second
)

// persist runs attempt whenever there is a connection, until it gives something
// other than a setback.
func (r *route) persist(ctx context.Context, attempt func(context.Context) error) error {
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		for !r.nc.IsConnected() {
			if err := sleep(ctx, firstPause); err != nil {
				return err
			}
		}
		began := time.Now()
		err := attempt(ctx)
		if _, passing := errors.AsType[setback](err); !passing {
			return err
		}
		if time.Since(began) > longestPause {
			pause = firstPause
		}
		if ctx.Err() == nil {
			r.Logger.Warn("will try again", "error", err)
		}
		if err := sleep(ctx, pause); err != nil {
			return err
		}
	}
}
