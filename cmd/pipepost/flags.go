package main

import (
	"errors"
	"io/fs"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/mailbox"
)

// A parsed is a flag with a syntax of its own.
type parsed[T any] struct {
	into  *T
	text  string
	parse func(string) (T, error)
}

func (p *parsed[T]) String() string { return p.text }
func (p *parsed[T]) Type() string   { return "value" }

func (p *parsed[T]) Set(text string) (err error) {
	p.text = text
	*p.into, err = p.parse(text)
	return err
}

// addFlag adds a parsed flag. With no default it leaves *into as it is.
func addFlag[T any](cmd *cobra.Command, into *T, parse func(string) (T, error), name, short, byDefault, usage string) {
	p := &parsed[T]{into: into, parse: parse}
	if byDefault != "" {
		if err := p.Set(byDefault); err != nil {
			panic(err)
		}
	}
	cmd.Flags().VarP(p, name, short, usage)
	_ = cmd.RegisterFlagCompletionFunc(name, cobra.NoFileCompletions)
}

func parsePositive(text string) (int, error) {
	n, err := strconv.Atoi(text)
	if err != nil || n < 1 {
		return 0, errors.New("want a whole number from 1 up")
	}
	return n, nil
}

func parseCapacity(text string) (int, error) {
	if text == "unbounded" {
		return mailbox.Unbounded, nil
	}
	n, err := strconv.Atoi(text)
	if err != nil || n < 0 {
		return 0, errors.New(`want a whole number from 0 up, or "unbounded"`)
	}
	return n, nil
}

func parseSize(text string) (int64, error) {
	digits := strings.TrimRight(strings.ToUpper(text), "KMGTIB")
	unit := strings.ToUpper(text)[len(digits):]
	n, err := strconv.ParseInt(digits, 10, 64)
	for i, prefix := range []string{"", "K", "M", "G", "T"} {
		known := unit == prefix || unit == prefix+"B" || i > 0 && unit == prefix+"IB"
		if known && err == nil && n > 0 && n <= math.MaxInt64>>(10*i) {
			return n << (10 * i), nil
		}
	}
	return 0, errors.New("want a number of bytes from 1 up, such as 4096, 64K, 16M or 1G")
}

func parsePerm(text string) (fs.FileMode, error) {
	n, err := strconv.ParseUint(text, 8, 32)
	if err != nil {
		return 0, errors.New("want an octal mode, such as 660")
	}
	return fs.FileMode(n), names.CheckPerm(fs.FileMode(n))
}

func addPerm(cmd *cobra.Command, perm *fs.FileMode) {
	addFlag(cmd, perm, parsePerm, "perm", "", "600", "who may use a new object, as an octal `mode`")
}

// parseDuration also takes a bare number of seconds, as sleep and flock do.
func parseDuration(text string) (time.Duration, error) {
	if _, err := strconv.ParseFloat(text, 64); err == nil {
		text += "s"
	}
	d, err := time.ParseDuration(text)
	if err != nil || d < 0 {
		return 0, errors.New("want a time from 0 up, such as 5, 1.5s, 200ms or 2m")
	}
	return d, nil
}
