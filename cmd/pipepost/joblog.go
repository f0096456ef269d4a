package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/child"
)

// A jobLog has a line of JSON for each attempt. Its zero value keeps nothing.
type jobLog struct{ file *os.File }

type jobLogLine struct {
	Message  json.RawMessage `json:"message"`
	Attempt  int             `json:"attempt"`
	Start    time.Time       `json:"start"`
	Duration float64         `json:"duration"` // in seconds
	Status   int             `json:"status"`
	Error    string          `json:"error,omitempty"`
}

// open appends, so that a worker that is started again, or several at once, can share the file.
func (l *jobLog) open(path string) (err error) {
	if l.file, err = os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o666); err != nil {
		return fmt.Errorf("--joblog: %w", err)
	}
	return nil
}

func (l *jobLog) record(d *delivery, start time.Time, result child.Result) error {
	if l.file == nil {
		return nil
	}
	line := jobLogLine{Message: asJSON(d.Value), Attempt: d.Attempt, Start: start, Duration: time.Since(start).Round(time.Microsecond).Seconds(), Status: result.Code()}
	if !result.Succeeded() {
		line.Error = failure(result).Error()
	}
	switch {
	case errors.Is(result.Fault, child.ErrTimeLimit):
		line.Status = int(exitTimeout)
	case errors.Is(result.Fault, child.ErrNotArgument):
		line.Status = int(exitCannotRun)
	case result.Fault != nil && line.Status == 0:
		line.Status = int(exitFailure)
	}
	if err := writeJSON(l.file, line); err != nil {
		return fmt.Errorf("--joblog: %w", err)
	}
	return nil
}
