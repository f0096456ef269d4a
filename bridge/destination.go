package bridge

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// Invariants:
//   - A confirmation counts only if the stream's settings were found fit within
//     the last refreshInterval.
//   - A stream with interest retention confirms even a message that it drops for
//     want of a consumer. There a confirmation counts only if one and the same
//     consumer existed before the message was published and after it was confirmed.

const refreshInterval = time.Second

// A destination is the stream that one round of an export publishes to.
type destination struct {
	*checker
	js     jetstream.JetStream
	name   string
	stream jetstream.Stream // nil if the user may not read its settings
	readAt time.Time
	keeper *jetstream.ConsumerInfo // the consumer for whose sake an interest stream keeps messages
	room   room
}

// openDestination gives a setback for as long as the stream would drop messages.
func (c *checker) openDestination(ctx context.Context, js jetstream.JetStream) (*destination, error) {
	name, err := c.findStream(ctx, js)
	if err != nil {
		return nil, err
	}
	d := &destination{checker: c, js: js, name: name}
	if err := d.refresh(ctx); err != nil || d.stream == nil {
		return d, err
	}
	d.room.lastSequence = d.stream.CachedInfo().State.LastSeq
	if d.config().Retention == jetstream.InterestPolicy {
		if err := d.findKeeper(ctx); err != nil {
			return nil, err
		}
	}
	return d, d.readQuota(ctx)
}

func (d *destination) stale() bool { return time.Since(d.readAt) > refreshInterval }

// config returns the settings as last read. It needs d.stream.
func (d *destination) config() *jetstream.StreamConfig { return &d.stream.CachedInfo().Config }

func (d *destination) storedSubject() string { return storedSubject(d.config(), d.subject) }

// refresh reads the stream's settings and state again.
func (d *destination) refresh(ctx context.Context) error {
	stream, err := d.readStream(ctx, d.js, d.name)
	if err != nil {
		return err
	}
	if stream != nil {
		info := stream.CachedInfo()
		if err := checkPublishable(&info.Config); err != nil {
			return err
		}
		if d.stream != nil {
			before := d.stream.CachedInfo()
			if !info.Created.Equal(before.Created) || info.Config.Retention != before.Config.Retention {
				return setback{fmt.Errorf("stream %s was replaced, or its retention was changed", d.name)}
			}
		}
	}
	d.stream, d.readAt = stream, time.Now()
	return nil
}

// findKeeper chooses a durable consumer of the subject, and prefers that of import.
func (d *destination) findKeeper(ctx context.Context) error {
	importer, stored := durableName(d.subject), d.storedSubject()
	allowed, err := d.read(ctx, "CONSUMER.LIST", func(ctx context.Context) error {
		consumers := d.stream.ListConsumers(ctx)
		for c := range consumers.Info() {
			if c.Config.Durable != "" && selects(&c.Config, stored) && (d.keeper == nil || c.Name == importer) {
				d.keeper = c
			}
		}
		return consumers.Err()
	})
	switch {
	case err != nil:
		return err
	case !allowed && d.stream.CachedInfo().State.Consumers > 0:
		return nil
	case d.keeper == nil:
		return setback{fmt.Errorf("stream %s has interest retention and no durable consumer of %s, so it would drop every message; "+
			"waiting for import to make one", d.name, stored)}
	case d.keeper.Name != importer:
		d.warn("stream %s has interest retention, and keeps messages only until other consumers, such as %s, have them; "+
			"an import that starts later will miss those", d.name, d.keeper.Name)
	}
	d.warnOfLifetime(d.keeper)
	return nil
}

// verify returns nil if the confirmations that have arrived so far can be trusted.
func (d *destination) verify(ctx context.Context) error {
	if d.stale() {
		if err := d.refresh(ctx); err != nil {
			return err
		}
	}
	if d.keeper == nil {
		return nil
	}
	_, err := d.read(ctx, "CONSUMER.INFO", func(ctx context.Context) error {
		now, err := d.readKeeper(ctx)
		if err == nil && now.Created.Equal(d.keeper.Created) && selects(&now.Config, d.storedSubject()) {
			return nil
		} else if err != nil && !errors.Is(err, jetstream.ErrConsumerNotFound) {
			return err
		}
		return fmt.Errorf("stream %s has interest retention, and its consumer %s was deleted or changed", d.name, d.keeper.Name)
	})
	return err
}

func (d *destination) readKeeper(ctx context.Context) (*jetstream.ConsumerInfo, error) {
	var consumer interface {
		CachedInfo() *jetstream.ConsumerInfo
	}
	var err error
	if d.keeper.Config.DeliverSubject == "" {
		consumer, err = d.stream.Consumer(ctx, d.keeper.Name)
	} else {
		consumer, err = d.stream.PushConsumer(ctx, d.keeper.Name)
	}
	if err != nil {
		return nil, err
	}
	return consumer.CachedInfo(), nil
}
