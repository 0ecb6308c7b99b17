package codec

import (
	"encoding/json"
	"fmt"
	"reflect"
	"sync"
	"time"
	"unsafe"
)

// A dynamic is the plan for a type found in an interface.
type dynamic struct {
	*node
	label  []byte // precedes the value and names the type; never starts with 0, which is nil
	direct bool   // the interface's data word is the value, not a pointer to it
	err    error  // why the type cannot be encoded
}

// resultTypes are the types that a result may hold in an interface. A type's
// label is its index plus one, so the order is part of the format.
var resultTypes = []any{
	"", int64(0), float64(0), false, []byte(nil), time.Time{},
	[]any(nil), map[string]any(nil), json.Number(""), json.RawMessage(nil),
	int(0), int8(0), int16(0), int32(0), uint(0), uint8(0), uint16(0), uint32(0), uint64(0), float32(0),
	[]string(nil), []int(nil), []int64(nil), []float64(nil), []bool(nil),
	[]map[string]any(nil), map[string]string(nil), time.Duration(0),
}

// The labels of the first resultTypes, which are decoded without reflection.
const (
	labelNil = iota
	labelString
	labelInt64
	labelFloat64
	labelBool
)

// resultPlans is the plans of resultTypes, in order and by type.
var resultPlans = sync.OnceValues(func() ([]*dynamic, map[reflect.Type]*dynamic) {
	list, byType := make([]*dynamic, len(resultTypes)), map[reflect.Type]*dynamic{}
	for i, v := range resultTypes {
		t := reflect.TypeOf(v)
		list[i] = newDynamic(t, forValue)
		list[i].label = []byte{byte(i + 1)}
		byType[t] = list[i]
	}
	return list, byType
})

var (
	argumentPlans  sync.Map // reflect.Type to *dynamic
	argumentLabels sync.Map // fingerprint to the first reflect.Type that had it
)

func newDynamic(t reflect.Type, p purpose) *dynamic {
	n, err := compile(t, p)
	zero := reflect.Zero(t).Interface()
	return &dynamic{node: n, err: err, direct: dataWord(&zero) == nil}
}

func dataWord(v *any) unsafe.Pointer { return (*[2]unsafe.Pointer)(unsafe.Pointer(v))[1] }

func dynamicPlan(t reflect.Type, p purpose) *dynamic {
	_, byType := resultPlans()
	if d := byType[t]; d != nil {
		return d // these types compile alike for both purposes
	}
	if p == forValue {
		return &dynamic{err: fmt.Errorf("txcache: cannot cache a result that holds a %s in an interface; give the field that type, or use driver or JSON values", t)}
	}

	known, ok := argumentPlans.Load(t)
	if !ok {
		d := newDynamic(t, forKey)
		if d.err == nil {
			sum := fingerprint(d.node, forKey)
			d.label = append([]byte{0xff}, sum[:]...)
			// Types declared inside two functions can be alike in all but identity.
			if first, _ := argumentLabels.LoadOrStore(sum, t); first != t {
				d.err = fmt.Errorf("txcache: cannot cache an argument that holds one of two types named %s in an interface; rename one", t)
			}
		}
		known, _ = argumentPlans.LoadOrStore(t, d)
	}
	d, _ := known.(*dynamic)
	return d
}
