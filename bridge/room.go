package bridge

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// A full stream refuses one message, and takes the next if an importer has made
// room in between. So order is kept only if nothing is published behind a message
// that may be refused. An export measures the free room, pipelines what is sure to
// fit, and publishes any other message alone.

const (
	unlimited = math.MaxInt64
	// Where others publish too, they can use up the room that was measured. An
	// export then leaves them a reserve, and counts on only a share of the rest.
	reserveMessages = 4 * windowMessages
	reserveBytes    = 4 * windowBytes
	shareOfRoom     = 8
)

// A room is what a destination is sure to accept.
type room struct {
	messages, bytes int64
	measuredAt      time.Time
	quota           quota
	// lastSequence is where the stream would end if nobody else published to it.
	lastSequence uint64
	shared       bool
}

// A quota is the account's limit on storage, in bytes of this stream's messages.
// It is zero if there is no limit.
type quota struct{ total, free int64 }

// readQuota reads the account's limit on the kind of storage that the stream uses.
func (d *destination) readQuota(ctx context.Context) error {
	var account *jetstream.AccountInfo
	allowed, err := d.read(ctx, "INFO", func(ctx context.Context) (err error) {
		account, err = d.js.AccountInfo(ctx)
		return err
	})
	if !allowed {
		return err
	}
	config := d.config()
	replicas := int64(max(config.Replicas, 1))
	tier, tiered := account.Tiers[fmt.Sprint("R", replicas)]
	if !tiered {
		tier = account.Tier
	}
	limit, used := tier.Limits.MaxStore, tier.Store
	if config.Storage == jetstream.MemoryStorage {
		limit, used = tier.Limits.MaxMemory, tier.Memory
	}
	if !tiered {
		limit /= replicas // usage counts every replica, and only a tier's limit allows for that
	}
	if d.room.quota = (quota{}); limit > 0 {
		d.room.quota = quota{limit, limit - int64(used)/replicas}
		d.room.shared = d.room.shared || tier.Streams > 1
	}
	return nil
}

// free returns how much more the stream took when it was last read.
func (d *destination) free() (messages, bytes int64) {
	messages, bytes = unlimited, unlimited
	info := d.stream.CachedInfo()
	if c := &info.Config; c.Discard == jetstream.DiscardNew {
		if c.MaxMsgs > 0 {
			messages = c.MaxMsgs - int64(info.State.Msgs)
		}
		if c.MaxMsgsPerSubject > 0 && c.DiscardNewPerSubject {
			messages = min(messages, c.MaxMsgsPerSubject-int64(info.State.Msgs))
		}
		if c.MaxBytes > 0 {
			bytes = c.MaxBytes - int64(info.State.Bytes)
		}
	}
	if d.room.quota.total > 0 {
		bytes = min(bytes, d.room.quota.free)
	}
	return messages, bytes
}

// bounded reports whether the stream has a limit at which it refuses messages.
func (d *destination) bounded() bool {
	if d.stream == nil {
		return false
	}
	messages, bytes := d.free()
	return messages != unlimited || bytes != unlimited
}

// measure finds the room afresh. No message may be in flight.
func (d *destination) measure(ctx context.Context) error {
	if err := d.refresh(ctx); err != nil || d.stream == nil {
		return err
	}
	r, info := &d.room, d.stream.CachedInfo()
	if r.quota.total > 0 {
		if err := d.readQuota(ctx); err != nil {
			return err
		}
	}
	r.shared = r.shared || info.State.LastSeq != r.lastSequence ||
		len(info.Config.Sources) > 0 || !slices.Equal(info.Config.Subjects, []string{d.subject})
	if r.messages, r.bytes = d.free(); r.shared {
		r.messages, r.bytes = (r.messages-reserveMessages)/shareOfRoom, (r.bytes-reserveBytes)/shareOfRoom
	}
	r.measuredAt = time.Now()
	return nil
}

// reserve takes a message's part of the room, and reports whether there was enough.
func (d *destination) reserve(payload []byte) bool {
	if !d.bounded() {
		return true
	}
	r, size := &d.room, d.storedSize(payload)
	if r.messages < 1 || r.bytes < size || r.stale() {
		return false
	}
	r.messages, r.bytes = r.messages-1, r.bytes-size
	return true
}

func (r *room) stale() bool { return time.Since(r.measuredAt) > refreshInterval }

// storedSize is what a message counts for against a limit on bytes.
func (d *destination) storedSize(payload []byte) int64 {
	const inFile, inMemory = 30, 16 // what the server's two stores add to each message
	size := int64(len(d.storedSubject()) + len(payload))
	if d.config().Storage == jetstream.MemoryStorage {
		return size + inMemory
	}
	return size + inFile
}

var errNeverFits = errors.New("the message is too large")

// checkSize gives errNeverFits if even an empty stream has no room for the payload.
// With discard old, the stream would confirm it and then drop it with all the others.
func (d *destination) checkSize(payload []byte) error {
	if d.stream == nil {
		return nil
	}
	size := d.storedSize(payload)
	if limit := d.config().MaxBytes; limit > 0 && size > limit {
		return fmt.Errorf("%w: it takes %d bytes, and stream %s has max_bytes %d", errNeverFits, size, d.name, limit)
	}
	if limit := d.room.quota.total; limit > 0 && size > limit {
		return fmt.Errorf("%w: it takes %d bytes, and the account may store %d", errNeverFits, size, limit)
	}
	return nil
}

// tooLarge reports whether the server, the stream or its store refuses a message
// for its size alone.
func tooLarge(err error) bool {
	if refusal, ok := errors.AsType[*jetstream.APIError](err); ok {
		return refusal.ErrorCode == jetstream.JSErrCodeStreamMessageExceedsMaximum ||
			refusal.ErrorCode == codeStoreFailed && refusal.Description == "message too large"
	}
	return errors.Is(err, nats.ErrMaxPayload) || errors.Is(err, errNeverFits)
}

// full reports whether the stream, the account or the server has no room for now.
func full(err error) bool {
	refusal, ok := errors.AsType[*jetstream.APIError](err)
	return ok && (serverFull(err) || refusal.ErrorCode == codeAccountFull ||
		refusal.ErrorCode == codeStoreFailed && strings.HasPrefix(refusal.Description, "maximum "))
}

// serverFull reports whether the server has reached its own limit, which a client
// cannot read beforehand.
func serverFull(err error) bool {
	return errors.Is(err, &jetstream.APIError{ErrorCode: codeServerFull})
}
