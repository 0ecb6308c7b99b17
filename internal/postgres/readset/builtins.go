package readset

import (
	"slices"
	"strings"
)

// harmless holds the built-in functions that are not marked immutable, in some
// or all of their forms, yet depend only on their arguments, on the session
// state that is part of every key, and on definitions.
var harmless = setOf(`
	array_to_json array_to_string anytextcat textanycat concat concat_ws format length
	convert convert_from convert_to quote_literal quote_nullable
	to_char to_date to_number to_timestamp date_part date_trunc date_add date_subtract extract
	generate_series make_timestamptz overlaps timezone date time timestamp timestamptz interval
	money numeric text
	json_agg json_agg_strict json_build_array json_build_object json_object_agg json_object_agg_strict
	json_object_agg_unique json_object_agg_unique_strict row_to_json to_json
	jsonb_agg jsonb_agg_strict jsonb_build_array jsonb_build_object jsonb_object_agg jsonb_object_agg_strict
	jsonb_object_agg_unique jsonb_object_agg_unique_strict to_jsonb
	json_populate_record json_populate_recordset json_to_record json_to_recordset
	jsonb_populate_record jsonb_populate_recordset jsonb_to_record jsonb_to_recordset
	to_tsvector to_tsquery plainto_tsquery phraseto_tsquery websearch_to_tsquery ts_headline
	json_to_tsvector jsonb_to_tsvector get_current_ts_config
	xml xml_is_well_formed enum_first enum_last enum_range
	current_database current_user session_user current_setting
	pg_size_pretty pg_size_bytes`)

// clockFunctions and clockKeywords read the time.
var (
	clockFunctions = setOf(`now transaction_timestamp statement_timestamp clock_timestamp timeofday`)
	clockKeywords  = setOf(`current_date current_time current_timestamp localtime localtimestamp`)
)

// neverUserDefined holds common keywords that, unquoted, name no function, and no type
// but a built-in one. commonTypes holds common types of pg_catalog. Both save lookups.
var (
	neverUserDefined = setOf(`select from where and or not in any all on using as case when then else end cast array
		order group having limit offset union distinct null true false into lateral exists coalesce values row
		int integer bigint smallint boolean character real`)
	commonTypes = setOf(`text varchar bpchar uuid bool int2 int4 int8 numeric float8 bytea json jsonb
		date time timestamp timestamptz interval`)
)

// textReaders convert strings inside their arguments to types of the caller's
// choice, out of the plan's sight.
// Of those, recordReaders take the types from a list of columns, and syntaxReaders
// from within their brackets.
var (
	recordReaders = strings.Fields(`json_to_record json_to_recordset jsonb_to_record jsonb_to_recordset`)
	syntaxReaders = strings.Fields(`json_table json_value json_query xmltable`)
	textReaders   = slices.Concat(recordReaders, syntaxReaders, strings.Fields(`json_populate_record json_populate_recordset
		jsonb_populate_record jsonb_populate_recordset populate_record`))
)

// sessionKeywords look like columns, and give names.
var sessionKeywords = setOf(`user current_user session_user current_role current_catalog`)

// runsSQL reports whether a built-in function can read any table or change a setting.
func runsSQL(function string) bool {
	return function == "set_config" || function == "ts_stat" || function == "ts_rewrite" || strings.Contains(function, "_to_xml")
}

var (
	systemColumns = strings.Fields(`ctid xmin xmax cmin cmax tableoid`)
	// objectTypeNames are the types whose values are looked up in the catalog.
	objectTypeNames = strings.Fields(`regclass regcollation regnamespace regoper regoperator regproc
		regprocedure regrole regtype aclitem`)
	timeTypeNames = strings.Fields(`date time timetz timestamp timestamptz daterange tsrange tstzrange
		datemultirange tsmultirange tstzmultirange _date _time _timetz _timestamp _timestamptz
		_daterange _tsrange _tstzrange _datemultirange _tsmultirange _tstzmultirange`)
)

// Sets of built-in types, with their arrays and ranges. These OIDs never change.
var (
	objectTypes = []uint32{24, 2202, 2203, 2204, 2205, 2206, 4089, 4096, 4191, 1033, 1008, 2207, 2208, 2209, 2210, 2211, 4090, 4097, 4192, 1034}
	timeTypes   = []uint32{1082, 1083, 1114, 1184, 1266, 1182, 1183, 1115, 1185, 1270, 3908, 3910, 3912, 3909, 3911, 3913, 4533, 4534, 4535, 6152, 6153, 6155}
	timetzTypes = []uint32{1266, 1270}
	textTypes   = []uint32{18, 19, 25, 1042, 1043, 2275, 1002, 1003, 1009, 1014, 1015}
	jsonTypes   = []uint32{114, 3802, 142, 199, 3807, 143} // and xml
	anyTypes    = []uint32{2249, 2276, 2277, 2283, 2776, 3500, 3831, 4537, 4538, 5077, 5078, 5079, 5080}
)

func setOf(words string) map[string]bool {
	set := map[string]bool{}
	for word := range strings.FieldsSeq(words) {
		set[word] = true
	}
	return set
}
