package proctest_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pipepost/pipepost/internal/proctest"
)

// A verdict records how a test would have ended.
type verdict struct {
	testing.TB
	text string
}

func (v *verdict) Fatalf(format string, args ...any) {
	v.text = "fail: " + fmt.Sprintf(format, args...)
}
func (v *verdict) Skipf(format string, args ...any) { v.text = "skip: " + fmt.Sprintf(format, args...) }

func TestMissingToolSkipsExceptInCI(t *testing.T) {
	missing := errors.New("no make")
	for _, c := range []struct {
		ci   string
		err  error
		want string
	}{
		{"", nil, ""},
		{"true", nil, ""},
		{"", missing, "skip: no make: install it"},
		{"true", missing, "fail: no make: install it"},
	} {
		t.Setenv("CI", c.ci)
		v := &verdict{TB: t}
		proctest.Need(v, c.err, "install it")
		assert.Equal(t, c.want, v.text)
	}
}
