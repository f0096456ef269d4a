package codec

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
)

// A pathError is an error in one part of a value. Its path is gathered as the
// walk returns, so that a walk with no error pays nothing for it.
type pathError struct {
	steps []string // innermost first
	err   error
}

// Of a longer path, only so many steps at each end are shown.
const stepsShown = 8

func (e *pathError) Error() string {
	steps := slices.Clone(e.steps)
	slices.Reverse(steps)
	if len(steps) > 2*stepsShown {
		steps = slices.Replace(steps, stepsShown, len(steps)-stepsShown, "...")
	}
	return fmt.Sprintf("at %s: %v", strings.TrimPrefix(strings.Join(steps, ""), "."), e.err)
}

func (e *pathError) Unwrap() error { return e.err }

func inStep(step string, err error) error {
	e, ok := err.(*pathError) //nolint:errorlint // one that a marshaler wrapped is about another value
	if !ok {
		e = &pathError{err: err}
	}
	e.steps = append(e.steps, step)
	return e
}

func inField(f *field, err error) error { return inStep("."+f.goName, err) }
func inElement(i int, err error) error  { return inStep(fmt.Sprintf("[%d]", i), err) }
func inKey(err error) error             { return inStep("[a key]", err) }

// inEntry shows a key only if it is a number or a string, since another may be cyclic.
func inEntry(key reflect.Value, err error) error {
	if key.Kind() == reflect.Interface {
		key = key.Elem()
	}
	switch {
	case key.Kind() == reflect.String:
		return inStep(fmt.Sprintf("[%.64q]", key.String()), err)
	case key.CanInt():
		return inStep(fmt.Sprintf("[%d]", key.Int()), err)
	case key.CanUint():
		return inStep(fmt.Sprintf("[%d]", key.Uint()), err)
	}
	return inStep("[...]", err)
}

// recoverInto turns a panic in a user's method into an error.
func recoverInto(err *error) {
	if p := recover(); p != nil {
		*err = fmt.Errorf("a method panicked: %v", p)
	}
}
