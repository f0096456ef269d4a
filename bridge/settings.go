package bridge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// Somebody else may have made the stream or the consumer. A setting with which
// messages cannot get across is refused. One that loses messages only under some
// condition may be meant, so it gets a warning. Settings go by the names that
// NATS gives them in JSON.

// A checker reads and judges the settings for one bridge, over all its rounds.
type checker struct {
	*route
	warned    map[string]bool
	forbidden map[string]bool // by API
}

func newChecker(r *route) *checker { return &checker{r, map[string]bool{}, map[string]bool{}} }

// warn logs each warning only once.
func (c *checker) warn(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !c.warned[text] {
		c.warned[text] = true
		c.Logger.Warn(text)
	}
}

// read makes a request that a bridge can do without. It reports false if the
// user has no permission for that part of the JetStream API.
func (c *checker) read(ctx context.Context, api string, request func(context.Context) error) (allowed bool, err error) {
	if c.forbidden[api] {
		return false, nil
	}
	if !c.nc.IsConnected() {
		return false, setback{nats.ErrDisconnected}
	}
	if err = c.ask(ctx, request); err == nil {
		return true, nil
	}
	// A server does not answer a forbidden request, but complains on the connection.
	subject, complaint := jetstream.DefaultAPIPrefix+api, c.nc.LastError()
	if errors.Is(err, errNoAnswer) && errors.Is(complaint, nats.ErrPermissionViolation) && strings.Contains(complaint.Error(), subject) {
		c.forbidden[api] = true
		c.warn("going on without checking some settings: this user may not publish to %s", subject)
		return false, nil
	}
	return false, setupError(fmt.Errorf("ask for %s: %w", api, err))
}

// readStream returns nil if the user may not read the stream's settings.
func (c *checker) readStream(ctx context.Context, js jetstream.JetStream, name string) (stream jetstream.Stream, err error) {
	allowed, err := c.read(ctx, "STREAM.INFO", func(ctx context.Context) (err error) {
		stream, err = js.Stream(ctx, name)
		return err
	})
	if !allowed {
		return nil, err
	}
	c.warnOfStream(&stream.CachedInfo().Config)
	return stream, nil
}

func (c *checker) warnOfStream(s *jetstream.StreamConfig) {
	const drops = "stream %s drops its oldest messages, imported or not, "
	if s.Discard == jetstream.DiscardOld && s.MaxMsgs > 0 {
		c.warn(drops+"past max_msgs %d, because it has discard old; with discard new, export would wait", s.Name, s.MaxMsgs)
	}
	if s.Discard == jetstream.DiscardOld && s.MaxBytes > 0 {
		c.warn(drops+"past max_bytes %d, because it has discard old; with discard new, export would wait", s.Name, s.MaxBytes)
	}
	if s.MaxMsgsPerSubject > 0 && !s.DiscardNewPerSubject {
		c.warn(drops+"past max_msgs_per_subject %d; with discard_new_per_subject, export would wait", s.Name, s.MaxMsgsPerSubject)
	}
	if s.MaxAge > 0 {
		c.warn(drops+"after max_age %v", s.Name, s.MaxAge)
	}
	if s.Storage == jetstream.MemoryStorage {
		c.warn("stream %s has storage memory, so its messages are lost when its servers stop", s.Name)
	}
	if s.PersistMode == jetstream.AsyncPersistMode {
		c.warn("stream %s has persist_mode async, so a crash of its server can lose confirmed messages", s.Name)
	}
	if stored := storedSubject(s, c.subject); stored != c.subject {
		c.warn("stream %s has a subject_transform that stores these messages under %s, where import does not look by default", s.Name, stored)
	}
}

// checkPublishable says why export cannot use a stream.
func checkPublishable(s *jetstream.StreamConfig) error {
	switch {
	case s.NoAck:
		return fmt.Errorf("stream %s has no_ack, so it would never confirm a message; turn that off", s.Name)
	case s.Sealed:
		return fmt.Errorf("stream %s is sealed, and takes no more messages", s.Name)
	case s.AllowMsgCounter:
		return fmt.Errorf("stream %s has allow_msg_counter, and takes nothing but increments", s.Name)
	}
	return nil
}

// checkConsumer says why import cannot use a consumer. The stream stores the
// bridge's messages under the given subject.
func (c *checker) checkConsumer(info *jetstream.ConsumerInfo, stored string) error {
	config, name := &info.Config, info.Name
	switch {
	case config.AckPolicy != jetstream.AckExplicitPolicy || config.MaxDeliver > 0:
		return fmt.Errorf("consumer %s could lose messages: it needs explicit acknowledgements and no limit on deliveries", name)
	case config.HeadersOnly:
		return fmt.Errorf("consumer %s would lose messages: it has headers_only, which leaves out their contents", name)
	case len(config.PriorityGroups) > 0:
		return fmt.Errorf("consumer %s has priority_groups, and import belongs to none", name)
	case !selects(config, c.subject) && !selects(config, stored):
		return fmt.Errorf("consumer %s has a filter_subject that leaves out %s", name, c.subject)
	}
	if !slices.Equal(filters(config), []string{c.subject}) {
		c.warn("consumer %s has filter_subject %s, so import takes the messages of other subjects", name, strings.Join(filters(config), ","))
	}
	if config.DeliverPolicy != jetstream.DeliverAllPolicy {
		c.warn("consumer %s has deliver_policy %v, so it skips messages that were stored before it was made", name, config.DeliverPolicy)
	}
	if info.Paused {
		c.warn("consumer %s delivers nothing before its pause_until, %v", name, config.PauseUntil)
	}
	c.warnOfLifetime(info)
	return nil
}

func (c *checker) warnOfLifetime(info *jetstream.ConsumerInfo) {
	const outcome = "then an interest stream drops its messages, and a limits stream repeats them"
	if idle := info.Config.InactiveThreshold; idle > 0 {
		c.warn("consumer %s is deleted once it is idle for its inactive_threshold, %v; %s", info.Name, idle, outcome)
	}
	if info.Config.MemoryStorage {
		c.warn("consumer %s has mem_storage, so it is lost when its servers stop; %s", info.Name, outcome)
	}
}

func filters(c *jetstream.ConsumerConfig) []string {
	if len(c.FilterSubjects) > 0 {
		return c.FilterSubjects
	}
	return []string{cmp.Or(c.FilterSubject, ">")}
}

// selects reports whether a consumer is given the messages of a subject.
func selects(c *jetstream.ConsumerConfig, subject string) bool {
	return slices.ContainsFunc(filters(c), func(filter string) bool { return overlap(filter, subject) })
}

// overlap reports whether some subject matches both patterns.
func overlap(a, b string) bool {
	as, bs := strings.Split(a, "."), strings.Split(b, ".")
	for i := range min(len(as), len(bs)) {
		if as[i] == ">" || bs[i] == ">" {
			return true
		}
		if as[i] != bs[i] && as[i] != "*" && bs[i] != "*" {
			return false
		}
	}
	return len(as) == len(bs)
}

// storedSubject returns the subject under which a stream stores what is published
// to the given one. Where a transform computes words, it ends in a wildcard.
func storedSubject(s *jetstream.StreamConfig, subject string) string {
	t := s.SubjectTransform
	if t == nil || !overlap(cmp.Or(t.Source, ">"), subject) {
		return subject
	}
	words := strings.Split(t.Destination, ".")
	computed := func(word string) bool { return strings.HasPrefix(word, "$") || strings.HasPrefix(word, "{{") }
	if i := slices.IndexFunc(words, computed); i >= 0 {
		words = append(words[:i], ">")
	}
	return strings.Join(words, ".")
}
