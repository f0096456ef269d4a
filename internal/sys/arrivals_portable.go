//go:build !linux || portable

package sys

import "errors"

// Arrivals cannot be had without inotify, so callers look again on a timer.
type Arrivals struct{}

// NewArrivals gives errors.ErrUnsupported.
func NewArrivals(string) (*Arrivals, error) { return nil, errors.ErrUnsupported }

// Report reports nothing.
func (*Arrivals) Report(func(name string)) {}

// Close does nothing.
func (*Arrivals) Close() {}
