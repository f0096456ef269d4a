package codec

import (
	"fmt"
	"time"
)

var errTooDeep = fmt.Errorf("value is nested more than %d levels deep", MaxDepth)

// An extensionCheck judges the extension that was just read, which began at start.
type extensionCheck func(body []byte, start int) error

func anyExtension([]byte, int) error { return nil }

func onlyTimestamps(body []byte, _ int) error {
	_, err := parseTimestamp(body)
	return err
}

// validate checks that in is exactly one value, to be put at the given depth.
func validate(in []byte, depth int, check extensionCheck) error {
	r := reader{in: in}
	if err := r.skip(depth, check); err != nil {
		return err
	}
	return r.end()
}

// skip checks one value and passes over it. It allocates nothing.
func (r *reader) skip(depth int, check extensionCheck) error {
	start := r.pos
	t, err := r.next()
	switch {
	case err != nil || t.kind < extension:
		return err
	case t.kind == extension:
		return check(r.body(t), start)
	case depth == MaxDepth:
		return errTooDeep
	case t.kind == mapping:
		t.n *= 2
	}
	for ; t.n > 0 && err == nil; t.n-- {
		err = r.skip(depth+1, check)
	}
	return err
}

// safeCopy checks one value, and returns a copy that package msgpack can be trusted
// with. That package reads a map from inside an extension, and the short forms of a
// timestamp can look like a huge one. So they are rewritten to the long form.
func (r *reader) safeCopy(depth int) (safe []byte, err error) {
	copied := r.pos
	err = r.skip(depth, func(body []byte, start int) (err error) {
		var t time.Time
		if t, err = parseTimestamp(body); err == nil {
			safe, copied = appendLongTimestamp(append(safe, r.in[copied:start]...), t), r.pos
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return append(safe, r.in[copied:r.pos]...), nil
}
