"""What a script may ask of OpenDSS. Whatever is not named as allowed never reaches it."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Commands that only change the circuit in memory, and pass with their arguments.
PLAIN_COMMANDS = _names(
    "open close enable disable calcvoltagebases setkvbase setloadandgenkv allocateloads makebuslist reprocessbuses "
    "buildy init"
)

# Commands that report, draw or save. Run files are full of them and the circuit is the same without, so they are
# skipped. Every other command is refused, since skipping it would give another circuit than the script describes.
REPORTING_COMMANDS = _names(
    "save show plot reset dump help ? next panel sample about get export fileedit voltages currents powers "
    "seqvoltages seqcurrents seqpowers losses phaselosses cktlosses formedit totals classes userclasses zsc zsc10 "
    "zscrefresh ysc puvoltages varvalues varnames interpolate alignfile top rotate vdiff summary distribute di_plot "
    "comparecases yearlycurves visualize closedi _showcontrolqueue addbusmarker uuids cvrtloadshapes nodediff setbusxy "
    "pstcalc variable clearbusmarkers relcalc cleanup finishtimestep nodelist calcincmatrix calcincmatrix_o "
    "refine_buslevels calclaplacian exportoverloads exportvviolations zsc012 allpceatbus allpdeatbus "
    "totalpowers giscoords comhelp wait updatestorage capacity"
)

# Options that bear on a snapshot. The others concern time series, plots, logs and editors, and are skipped.
OPTIONS = _names(
    "voltagebases defaultbasefrequency basefrequency frequency tolerance maxiterations miniterations maxcontroliter "
    "controlmode algorithm loadmodel loadmult genmult earthmodel allocationfactors cfactors "
    "numallociterations allowduplicates longlinecorrection neglectloady %normal"
)

LIBRARY_PROPERTIES = _names("usermodel shaftmodel dynadll")
SKIPPED_PROPERTIES = _names("debugtrace memorymapping userdata shaftdata dynadata")
FILE_PROPERTIES = _names("csvfile sngfile dblfile pqcsvfile")

# On other classes, `action` saves shapes, monitors and meter zones to files.
CLASSES_WITH_ACTIONS = _names("swtcontrol relay recloser fuse")

# OpenDSS takes memory for these counts before it looks at anything else.
MOST = {
    **dict.fromkeys(("phases", "nphases", "nconds", "windings", "numsteps", "seasons", "nvariables"), 100),
    **dict.fromkeys(("npts", "numharm"), 10_000_000),
}
