package rpc

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"sync"
	"unicode/utf8"

	"github.com/pipepost/pipepost/mailbox"
)

// ErrNoMethod says that the server has no handler of that name, or that it has a
// stream where a method was called, or the other way round. Nothing has run.
var ErrNoMethod = errors.New("no such method")

// These codes report on the call itself, so only a server sends them. A handler
// that returns the same errors has them from a call of its own.
const (
	codeNoMethod = "rpc.ErrNoMethod"
	codeGone     = "rpc.ServerStopped"
)

var serverErrors = map[string]error{codeNoMethod: ErrNoMethod, codeGone: mailbox.ErrGone}

var registry = struct {
	sync.RWMutex
	byCode map[string]error
}{byCode: map[string]error{
	"context.Canceled":         context.Canceled,
	"context.DeadlineExceeded": context.DeadlineExceeded,
	"errors.ErrUnsupported":    errors.ErrUnsupported,
	"fs.ErrClosed":             fs.ErrClosed,
	"fs.ErrExist":              fs.ErrExist,
	"fs.ErrInvalid":            fs.ErrInvalid,
	"fs.ErrNotExist":           fs.ErrNotExist,
	"fs.ErrPermission":         fs.ErrPermission,
	"fs.SkipAll":               fs.SkipAll,
	"fs.SkipDir":               fs.SkipDir,
	"io.EOF":                   io.EOF,
	"io.ErrClosedPipe":         io.ErrClosedPipe,
	"io.ErrNoProgress":         io.ErrNoProgress,
	"io.ErrShortBuffer":        io.ErrShortBuffer,
	"io.ErrShortWrite":         io.ErrShortWrite,
	"io.ErrUnexpectedEOF":      io.ErrUnexpectedEOF,
	"mailbox.ErrTooLarge":      mailbox.ErrTooLarge,
}}

// RegisterError makes errors.Is(err, target) hold across a call, if both programs
// register target under the same code. The errors of io, io/fs and context,
// [errors.ErrUnsupported] and [mailbox.ErrTooLarge] are registered already.
// Registered or not, a handler's error is also a [*mailbox.RemoteError] with its
// text.
//
// RegisterError panics if code is empty, target is nil, or the code stands for
// another error already.
func RegisterError(code string, target error) {
	if code == "" || !utf8.ValidString(code) || target == nil {
		panic("rpc: RegisterError needs an error, and a code in UTF-8")
	}
	registry.Lock()
	defer registry.Unlock()
	if old := errorFor(code); old != nil && !errors.Is(old, target) {
		panic(fmt.Sprintf("rpc: the code %q is registered already, for the error %q", code, old))
	}
	registry.byCode[code] = target
}

// errorFor needs the registry's lock.
func errorFor(code string) error {
	if err, ok := serverErrors[code]; ok {
		return err
	}
	return registry.byCode[code]
}

// A failure is an error as it travels: a JSON array of its codes, a space, and
// its text. Being text, it crosses the bridge as any handler's error does.
type failure struct {
	codes []string
	text  string
}

// failureOf gives err the code of every registered error that it matches.
func failureOf(err error) *failure {
	f := &failure{text: err.Error()}
	registry.RLock()
	defer registry.RUnlock()
	for _, code := range slices.Sorted(maps.Keys(registry.byCode)) {
		if errors.Is(err, registry.byCode[code]) {
			f.codes = append(f.codes, code)
		}
	}
	return f
}

func (f *failure) Error() string {
	if len(f.codes) == 0 && !strings.HasPrefix(f.text, "[") {
		return f.text
	}
	codes, _ := json.Marshal(append([]string{}, f.codes...)) // strings always encode
	return string(codes) + " " + f.text
}

func parseFailure(message string) failure {
	var codes []string
	decoder := json.NewDecoder(strings.NewReader(message))
	if !strings.HasPrefix(message, "[") || decoder.Decode(&codes) != nil {
		return failure{text: message}
	}
	return failure{codes, strings.TrimPrefix(message[decoder.InputOffset():], " ")}
}

// An identifiedError is a *mailbox.RemoteError, and then each error that its
// codes stand for in this program.
type identifiedError struct{ all []error }

func (e *identifiedError) Error() string   { return e.all[0].Error() }
func (e *identifiedError) Unwrap() []error { return e.all }

// identify gives a server's error its identity back, and leaves others alone.
func identify(err error) error {
	remote, ok := err.(*mailbox.RemoteError) //nolint:errorlint // a wrapped one is not from a server of this package
	if !ok {
		return err
	}
	f := parseFailure(remote.Message)
	all := []error{&mailbox.RemoteError{Message: f.text}}
	registry.RLock()
	defer registry.RUnlock()
	for _, code := range f.codes {
		if target := errorFor(code); target != nil {
			all = append(all, target)
		}
	}
	return &identifiedError{all}
}

// cause takes the operation and the name off an error of package mailbox or link,
// so that this package can put its own there.
func cause(err error) error {
	if inner := errors.Unwrap(err); inner != nil {
		return inner
	}
	return err
}
